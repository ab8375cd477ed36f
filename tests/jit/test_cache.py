import pytest

from tests.jit.conftest import printed

SCRIPT = '''
import sys
from brian2_dca.jit.source import load_source
module = load_source("""
from brian2_dca.jit import kernel
from brian2_dca.probe import scale

@kernel
def apply(x):
    return scale(x)
""", "probe")
print(module.apply(eval(sys.argv[1])), len(module.apply.stats.cache_hits))
'''
HELPER = "from brian2_dca.jit import inline\n@inline\ndef scale(x):\n    return {} * x\n"


@pytest.fixture
def start(launch, tmp_path):
    (tmp_path / "brian2_dca/probe.py").write_text(HELPER.format(2))
    return lambda argument, first="", **options: launch(first + SCRIPT, argument, **options)


def test_processes_share_kernels_until_a_dependency_changes(start, tmp_path):
    together = [start(argument) for argument in ("3", "0.25", "1j")]
    assert [printed(process) for process in together] == ["6 0", "0.5 0", "2j 0"]
    again = [start(argument) for argument in ("4", "0.75", "2j")]
    assert [printed(process) for process in again] == ["8 1", "1.5 1", "4j 1"]
    (tmp_path / "brian2_dca/probe.py").write_text(HELPER.format(5))
    assert printed(start("3")) == "15 0"


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:40], lambda data: data[:300] + bytes(900) + data[1200:]],
    ids=["cut short", "a stretch of zeros"],
)
def test_damaged_entries_are_compiled_again(start, tmp_path, damage):
    assert printed(start("3")) == "6 0"
    for file in (tmp_path / "cache").rglob("*.*"):
        file.write_bytes(damage(file.read_bytes()))
    assert [printed(start("3")) for _ in range(2)] == ["6 0", "6 1"]


def test_only_a_process_that_compiles_says_so(start):
    assert [start("3").communicate()[1].count("compiling") for _ in range(2)] == [1, 0]


def test_a_full_disk_costs_only_a_warning(start, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    output, errors = start("3", first=full).communicate()
    assert output.strip() == "6 0" and "BRIAN2_DCA_CACHE" in errors
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_an_unusable_cache_folder_costs_only_a_warning(start, tmp_path):
    (tmp_path / "file").touch()
    output, errors = start("3", cache=tmp_path / "file" / "cache").communicate()
    assert output.strip() == "6 0" and "BRIAN2_DCA_CACHE" in errors
