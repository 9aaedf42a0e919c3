"""Each edit changes what a model gives, so each must show. Running it must not."""

import importlib
import linecache
import os
import subprocess
import sys
from pathlib import Path

import pytest

import surrogate_rare as sr
from surrogate_rare.simulators.identity import code, released
from surrogate_rare.simulators.models import fingerprint

# In each source, «before|after» is the edit.
EDITS = {
    "keywords": "def w(b, h): return b - h\ndef f(a): return w(«b=1, h=2|h=1, b=2»)",
    "parameters": "def w(«b, h|h, b»): return b - h\ndef f(a): return w(1, 2)",
    "indentation": "def f(a):\n if a > 2:\n  a += 1\n« |» a *= 2\n return a",
    "reach of try": "def f(a):\n try:\n  a += 1\n«  a = 1 / (a - 2)\n|» except: return 0\n"
    "«| a = 1 / (a - 2)\n» return a",
    "lambdas on a line": "g, h = lambda a: a, lambda a: -a\nf = «g|h»",
    "function in a dict": "D = {'m': [lambda a: a / «4|2»]}\ndef f(a): return D['m'][0](a)",
    "order of functions": "def g(a): return a + 1\ndef h(a): return 2 * a\nL = «g, h|h, g»\n"
    "def f(a): return L[0](L[1](a))",
    "alias": "def g(a): return 1\ndef h(a): return 2\nz = «g|h»\n"
    "def f(a): return g(a) + h(a) + z(a)",
    "order of a dict": "D = «dict(b=1, h=2)|dict(h=2, b=1)»\ndef f(a): return [*D.values()][0]",
    "set": "S = {1, «2|3»}\ndef f(a): return sum(S)",
    "deque": "import collections\nS = collections.deque([«2|3»])\ndef f(a): return sum(S)",
    "objects in a set": "class B:\n def __init__(s, k): s.k = k\nS = {B(1), B(«2|3»)}\n"
    "def f(a): return sum(b.k for b in S)",
    "object array": "import numpy\nA = numpy.array([lambda: «1|2»])\ndef f(a): return A[0]()",
    "slots": "class B:\n __slots__ = ['k']\nb = B()\nb.k = «1|2»\ndef f(a): return b.k",
    "dataclass fields": "import dataclasses\n@dataclasses.dataclass(slots=True)\nclass B:\n"
    " «b: int; h: int|h: int; b: int»\ndef f(a): return B(1, 2).b",
    "named tuple": "import typing\nclass B(typing.NamedTuple):\n b: int = «1|2»\n"
    "def f(a): return B().b",
    "enum": "import enum\nclass G(enum.Enum):\n A = «1|2»\ndef f(a): return G.A.value",
    "operator": "class B:\n def __mul__(s, a): return «1|2»\nb = B()\ndef f(a): return b * a",
    "idle setter": "class B:\n def set(s, k): s.k = k\nb = B()\nb.set(«1|2»)\ndef f(a): return b.k",
    "beside scratch": "P = {}\nP.update(k=«1|2»)\ndef f(a):\n P['a'] = a\n return P['k']",
    "library function": "from math import «sin|cos» as g\ndef f(a): return g(a)",
    "cached": "import functools\n@functools.cache\ndef g(a): return «1|2»\ndef f(a): return g(a)",
    "decorated": "import contextlib\n@contextlib.contextmanager\ndef g(): yield «1|2»\n"
    "def f(a):\n with g() as k: return k",
    "function's attribute": "def f(a): return f.k\nf.k = «1|2»",
    "interpolant": "from scipy import interpolate\ng = interpolate.CubicSpline([0, 2], [0, «1|2»])"
    "\ndef f(a): return float(g(a))",
    "frozen law": "from scipy import stats\ng = stats.norm(«1|2»).cdf\ndef f(a): return g(a)",
    "our law": "import surrogate_rare as sr\nG = sr.Normal(mean=«1|2», std=1)\n"
    "def f(a): return repr(G)",
    "sparse": "from scipy import sparse\nK = sparse.eye(2) * «1|2»\ndef f(a): return K.sum()",
    "tensor": "import torch\nT = torch.ones(2) * «1|2»\ndef f(a): return float(T.sum())",
    "many objects": "class N: pass\nn = N()\nn.k = «1|2»\nfor _ in range(3000):\n"
    " m = N(); m.next = n; n = m\ndef f(a):\n m = n\n while hasattr(m, 'next'): m = m.next\n"
    " return m.k",
}
# These need their files.
FILE_EDITS = {
    "scratch": "import numpy\nE = «1|2»\nK = numpy.ones(2) * E\n"
    "def f(a):\n K[0] = a\n return K.sum()",
    "generator": "import numpy\nR = numpy.random.default_rng(«1|2»)\ndef f(a): return R.random()",
    "inner import": "def f(a):\n import helper\n return helper.g()---def g(): return «1|2»",
    "inner from": "def f(a):\n from helper import K\n return K---K = «1|2»",
    "import by name": "import importlib\ndef f(a): return importlib.import_module('helper').K"
    "---K = «1|2»",
    "getattr": "import helper\ndef f(a): return getattr(helper, f'g{1}')()"
    "---def g1(): return «1|2»",
    "module passed on": "import helper\ndef g(m): return m.K\ndef f(a): return g(helper)"
    "---K = «1|2»",
    "imported scratch": "from helper import L\ndef f(a):\n L[0] = a\n return L[1]---L = [0, «1|2»]",
    "script": "import runpy\ndef f(a): return runpy.run_path('helper.py')['K']---K = «1|2»",
}


def versions(text):
    head, *edits = text.split("«")
    choices = [(*edit.split("»")[0].split("|"), edit.split("»")[1]) for edit in edits]
    return [head + "".join(each[side] + each[2] for each in choices) for side in (0, 1)]


@pytest.fixture
def load(tmp_path, monkeypatch):
    folder = tmp_path / "my-packages" / "site-packages"
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("edited", "helper"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        linecache.clearcache()

    def from_file(source):
        for name, text in zip(("edited", "helper"), source.split("---"), strict=False):
            (folder / f"{name}.py").write_text(text)
        forget()
        return importlib.import_module("edited").f

    yield from_file
    forget()


def at_a_prompt(source):
    exec(source, namespace := {"__name__": "__main__"})
    return namespace["f"]


@pytest.mark.parametrize("name", [*EDITS, *FILE_EDITS, *(f"{name}, typed" for name in EDITS)])
def test_an_edit_shows_and_a_run_or_a_remark_does_not(load, name):
    load = at_a_prompt if name.endswith(", typed") else load
    before, after = versions((EDITS | FILE_EDITS)[name.removesuffix(", typed")])
    model = load(before)
    stored, output = fingerprint(model).record(), model(1.0)
    assert not fingerprint(model).changes_since(stored)
    assert not fingerprint(load(f"# a remark\n\n{before}")).changes_since(stored)
    edited = load(after)
    assert fingerprint(edited).changes_since(stored)
    try:
        assert edited(1.0) != output
    except ZeroDivisionError:
        assert name.startswith("reach of try")


@pytest.mark.parametrize(
    "write",
    [
        "S['calls'] += 1",
        "S['log'].append(a)",
        "S['by'][a] = 1",
        "S['by'].setdefault(a, []).append(1)",
        "S['bars'][0].force = a",
        "for bar in S['bars']: bar.note(a)",
        "Bar()",
    ],
)
def test_what_the_model_writes_hides_nothing_beside_it(write):
    source = f"""
class Bar:
    made = 0
    def __init__(self): self.k, self.seen = 1, set(); Bar.made += 1
    def note(self, a): self.seen.add(a)
S = dict(calls=0, log=[], by=dict(), bars=[Bar()], k=1)
def f(a):
    {write}
    return S['k']
"""
    model = at_a_prompt(source)
    stored = fingerprint(model).record()
    model(1.0)
    assert not fingerprint(model).changes_since(stored)
    model.__globals__["S"]["bars"][0].k = 2
    assert fingerprint(model).changes_since(stored) == ["the value of k"]
    model.__globals__["S"]["k"] = 2
    assert "the value of S" in fingerprint(model).changes_since(stored)


def test_a_module_may_share_its_name_with_one_of_pythons(load, monkeypatch):
    monkeypatch.delitem(sys.modules, "wave", raising=False)
    prints = []
    for height in (1, 2):
        Path("wave.py").write_text(f"def height(): return {height}")
        prints.append(fingerprint(load("from wave import height\ndef f(a): return height()")))
        del sys.modules["wave"]
    assert prints[1].changes_since(prints[0].record()) == ["the code of height"]


@pytest.mark.parametrize("name", EDITS)
def test_another_python_leaves_a_model_with_a_source_the_same(load, monkeypatch, name):
    before, after = versions(EDITS[name])
    stored, compiled = fingerprint(load(before)).record(), code._compiled_digest
    monkeypatch.setattr(code, "_compiled_digest", lambda each: f"later{compiled(each)}")
    assert not fingerprint(load(before)).changes_since(stored)
    assert fingerprint(load(after)).changes_since(stored)


def test_a_file_edited_after_it_was_loaded_does_not_speak_for_the_loaded_code(load):
    loaded = load("def f(a): return 1")
    Path("edited.py").write_text("def f(a): return 22")
    stored = fingerprint(loaded).record()
    assert fingerprint(load("def f(a): return 22")).changes_since(stored)
    assert not fingerprint(load("def f(a): return 1")).changes_since(stored)


def test_the_last_bit_of_a_computed_table_is_no_edit():
    source = "import numpy\nT = numpy.sqrt([2., 3.]) * (1 + {})\nK = T[0]\ndef f(a): return T, K"
    same, near, other = (fingerprint(at_a_prompt(source.format(e))) for e in (0, 3e-16, 1e-9))
    assert same == near != other


def test_the_digests_are_the_same_in_every_process():
    source = versions(EDITS["objects in a set"])[0] + " + (a in {'x', 'y', 'z'})"
    program = "from surrogate_rare.simulators.models import fingerprint\n"
    program += f"exec({source!r})\nprint(fingerprint(f))"
    prints = {
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(prints) == 1


def test_it_says_what_it_cannot_watch(load):
    Path("table.csv").touch()
    source = """
import os, queue, numpy
LOG, JOBS = [], queue.Queue()
def f(a):
    import nowhere_to_be_found
    LOG.append(numpy.loadtxt("table.csv") + os.getenv("K") + JOBS.get())
"""
    unwatched = "; ".join(fingerprint(load(source)).unwatched)
    for name in ("LOG", "JOBS", "nowhere_to_be_found", "table.csv", "environment", "numpy"):
        assert name in unwatched


def test_an_older_journal_is_judged_by_its_own_digests_once(load):
    before, after = versions(EDITS["keywords"])
    stored = {"version": 1, "parts": released.fingerprint_of_callable(load(before))}
    assert fingerprint(load(before.replace("b - h", "b + h"))).changes_since(stored)
    unchanged = fingerprint(load(before))
    assert not unchanged.changes_since(stored)
    assert fingerprint(load(after)).changes_since(unchanged.record(stored))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="they are of its compiled code")
def test_the_first_digests_stay_as_they_were_released():
    model = at_a_prompt("K = [2.0]\ndef w(b, h=3): return b * h\ndef f(a): return w(a) / K[0]")
    assert fingerprint(model).released() == {
        "the Python version": "3.11",
        "the code of the model": "9d5691c08ae41999",
        "the code of w": "9686175b649a8de7",
        "the value of K": "1dc208a0bcae0f62",
        "the value of h": "4e07408562bedb8b",
    }


# A command, its files, and which of those are part of the model.
COMMANDS = [
    ("sh {study_dir}/run.sh", {"run.sh": '. "$(dirname "$0")/settings"', "settings": "K=1"}),
    ("sh {study_dir}/run.sh", {"run.sh": "$H/a/b.sh", "a/b.sh": "perl $D/c.pl", "a/c.pl": "1"}),
    ("sh {study_dir}/run.sh", {"run.sh": 'for s in "$H"/steps/*.sh', "steps/1.sh": "1"}),
    ("sh {study_dir}/run.sh", {"run.sh": "$H/post < out", "post": "#!/bin/sh\n1"}),
    ("sh {study_dir}/run.sh", {"run.sh": 'sh "$H/my post.sh"', "my post.sh": "1"}),
    ("sh {study_dir}/run.sh", {"run.sh": "python -m a", "a/__main__.py": "1"}),
    ("sh -c 'python {study_dir}/a.py 3'", {"a.py": "import b", "b.py": "1"}),
    ("awk -f {study_dir}/a.awk", {"a.awk": '@include "b.awk"', "b.awk": "1"}),
    (
        "{python} {study_dir}/a.py",
        {"a.py": "from p import q", "p/q.py": "def f():\n from .r import s", "p/r.py": "s = 1"},
    ),
    ("{python} {study_dir}/a.py", {"a.py": "sys.path += [H / 'lib']\nimport b", "lib/b.py": "1"}),
    ("{python} {study_dir}/a.py", {"a.py": "run(f'sh {H}/b.sh 3')", "b.sh": "1"}),
    ("octave {study_dir}/a.m", {"a.m": "y = stiffness(2)", "stiffness.m": "1"}),
    (
        "ngspice {study_dir}/a.cir",
        {"a.cir": "t\n.include m/b.lib", "m/b.lib": ".lib c tt", "m/c": "1"},
    ),
]


@pytest.mark.parametrize(("words", "files"), COMMANDS)
def test_what_a_script_calls_imports_or_includes_is_watched(tmp_path, words, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    command = sr.Command(words, study_dir=tmp_path)
    stored = command.fingerprint().record()
    *_, last = files
    (tmp_path / last).write_text(files[last] + "\nk = 2")
    for each in (command, sr.Command(words, study_dir=tmp_path)):
        assert each.fingerprint().changes_since(stored) == [f"the file {last}"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("run.sh", '# see plot.py\nJ="$H/job.py"\necho 1 > "$J"\necho 1 >> $H/calls.txt'),
        ("run.py", '"See plot.py."\nj = H / "job.py"\nj.write_text("")\nopen("calls.txt", "a")'),
    ],
)
def test_what_it_writes_or_only_mentions_is_not(tmp_path, name, text):
    prints = []
    (tmp_path / name).write_text(text)
    for content in ("k = 1", "k = 2"):
        for other in ("plot.py", "job.py", "calls.txt"):
            (tmp_path / other).write_text(content)
        prints.append(sr.Command(["x", f"{{study_dir}}/{name}"], study_dir=tmp_path).fingerprint())
    assert prints[0] == prints[1]


def test_an_imported_neighbour_travels_and_may_not_be_edited_in_mid_study(tmp_path):
    (tmp_path / "a.py").write_text("import b\nprint(b.K)")
    (tmp_path / "b.py").write_text("K = 3")
    command = sr.Command(["{python}", "-S", "{study_dir}/a.py"], study_dir=tmp_path)
    (tmp_path / "b.py").write_text("K = 4")
    with pytest.raises(sr.InputError, match=r"b\.py on .* is not as it was"):
        command.run({})
    for name in ("a.py", "b.py"):
        (tmp_path / name).unlink()
    assert command.run({}) == 3
