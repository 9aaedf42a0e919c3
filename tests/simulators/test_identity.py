import pytest

from surrogate_rare.simulators.models import fingerprint

SOURCE = """
import functools
STIFFNESS, calls, log = 2.0, 0, []
def helper(x): return x + 1
class Scaled:
    def __init__(self, factor): self.factor, self.count = factor, 0
    def __call__(self, x):
        self.count += 1
        return x * self.factor
def build(offset, scaled=Scaled(7)):
    def model(x, power=3, shift=0):
        global calls
        calls += 1
        log.append(x)
        return scaled(helper(x)) ** power / STIFFNESS + offset - shift
    return functools.partial(model, shift=4)
model = build(5)
"""


def load(source):
    namespace = {}
    exec(source, namespace)
    return namespace["model"]


def test_comments_counters_and_logs_do_not_change_a_model():
    model = load("# a remark\n" + SOURCE.replace("calls += 1", "calls += 1  # another\n"))
    model(1.0)
    assert fingerprint(model) == fingerprint(load(SOURCE))


@pytest.mark.parametrize(
    "edit",
    [
        ("2.0", "2.5"),
        ("x + 1", "x - 1"),
        ("Scaled(7)", "Scaled(8)"),
        ("x * self", "x / self"),
        ("power=3", "power=2"),
        ("shift=4", "shift=1"),
        ("build(5)", "build(6)"),
    ],
)
def test_code_and_the_values_it_reads_do(edit):
    assert fingerprint(load(SOURCE.replace(*edit))) != fingerprint(load(SOURCE))


@pytest.mark.parametrize("holder", ["{{'k': [{}]}}", "types.SimpleNamespace(k={})"])
def test_so_do_settings_in_a_container_that_the_model_only_reads(holder):
    source = f"import types\nSETTINGS = {holder}\nmodel = lambda x: (x, SETTINGS)"
    one, same, two = (fingerprint(load(source.format(k))) for k in (1, 1, 2))
    assert one == same != two
