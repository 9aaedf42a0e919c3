"""The named methods as their authors give them: other parts for the one loop."""
