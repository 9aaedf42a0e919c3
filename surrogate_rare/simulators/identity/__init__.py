"""What tells one model from another, so that a journal never mixes their runs."""

from surrogate_rare.simulators.identity.fingerprint import Fingerprint, digest, digest_of_file
from surrogate_rare.simulators.identity.survey import fingerprint_of_callable

__all__ = ["Fingerprint", "digest", "digest_of_file", "fingerprint_of_callable"]
