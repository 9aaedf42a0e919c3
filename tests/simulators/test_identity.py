from types import ModuleType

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


BEAM = """
import functools
import numpy as np
SETTINGS, CACHE = {"k": 1}, {}
class Base:
    DENSITY = 7
    def area(self): return 2
class Beam(Base):
    built = 0
    def __init__(self, span): self.span, self.seen = span, []
    @functools.cached_property
    def mass(self): return self.DENSITY * self.area() * 3
    def sag(self, x):
        self.seen.append(x)
        Beam.built += 1
        return x * self.span * self.mass
KEPT = Beam(4)
@np.vectorize
def bent(x): return x + 8
def model(x):
    y = [0]
    y[0] = CACHE[x] = Beam(5).sag(x) + KEPT.sag(x) * SETTINGS["k"] + tables.steel(x) + bent(x)
    return y
"""


def load_beam(edit=("", "")):
    tables, beam = ModuleType("tables"), ModuleType("beam")
    exec("E = 9\ndef steel(x): return E * x".replace(*edit), vars(tables))
    beam.tables = tables
    exec(BEAM.replace(*edit), vars(beam))
    return beam.model


def test_running_a_model_of_classes_and_caches_does_not_change_it():
    model = load_beam()
    model(1.0)
    assert fingerprint(model) == fingerprint(load_beam())


@pytest.mark.parametrize(
    "edit",
    [
        ('"k": 1', '"k": 2'),
        ("DENSITY = 7", "DENSITY = 8"),
        ("return 2", "return 1"),
        ("* 3", "* 4"),
        ("= span,", "= -span,"),
        ("Beam(4)", "Beam(3)"),
        ("x + 8", "x + 7"),
        ("E = 9", "E = 8"),
        ("E * x", "E + x"),
    ],
)
def test_the_users_classes_objects_and_modules_are_part_of_the_model(edit):
    assert fingerprint(load_beam(edit)) != fingerprint(load_beam())
