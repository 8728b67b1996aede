"""NVIDIA's own compiler takes the kernels, which needs no card."""

import hashlib
import re

import pytest
from support.conformance import CASES, loaded, operations, recursion
from support.tiles import CASES as TILED

from cpgf_mpi.engines.cuda.backend import CudaBackend

pytestmark = pytest.mark.stand_in

_FLAGS = "-ftz=true", "--ptxas-options=-v"


@pytest.fixture(scope="module")
def nvrtc():
    bindings = pytest.importorskip("cuda.bindings.nvrtc", reason="needs the package cuda-bindings")
    try:
        bindings.nvrtcVersion()
    except RuntimeError:
        pytest.skip("needs the NVRTC library")
    return bindings


@pytest.fixture
def report_of(nvrtc, cache):
    """`machine_code_report`, which pytest keeps for as long as source and compiler are the same."""

    def report(*asked):
        digest = hashlib.sha256(repr((nvrtc.nvrtcVersion(), _FLAGS, asked)).encode()).hexdigest()
        if cache.get(f"nvrtc/{digest}", None) is None:
            cache.set(f"nvrtc/{digest}", machine_code_report(nvrtc, *asked))
        return cache.get(f"nvrtc/{digest}", None)

    return report


def machine_code_report(nvrtc, source, options, architecture):
    """Compile as CuPy does, and give what the assembler says of each kernel."""
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    flags = [flag.encode() for flag in (*options, *_FLAGS, f"-arch={architecture}")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = bytes(nvrtc.nvrtcGetProgramLogSize(program)[1])
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    return log.decode()


def sources_of(case, scripts=(recursion, operations)):
    """Those of every kernel that the conformance suite launches for a case."""
    import cupy

    cupy.kernels.compiled.clear()
    for script in scripts:
        list(script(loaded(CudaBackend(2), case), case))
    return dict(cupy.kernels.compiled)


@pytest.mark.parametrize(
    ("name", "architecture"),
    [
        ("graphene in whole tiles", "sm_90"),
        ("graphene on both, half open", "sm_75"),  # before asynchronous copies
        ("graphene in a field", "sm_80"),
        ("an open solid in a field", "sm_100"),
        ("a chessboard, open and odd", "sm_75"),
        ("many hoppings", "sm_90"),
        ("an amorphous sheet", "sm_90"),
        ("a flake in a field", "sm_80"),
    ],
)
def test_the_kernels_compile(report_of, name, architecture):
    reports = "".join(report_of(*entry, architecture) for entry in sources_of(CASES[name]).items())
    assert {"take_step", "draw_mask", "dot_rows"} <= set(
        re.findall(r"entry function '(\w+)'", reports)
    )
    assert "warning" not in reports


def test_the_wavefront_of_the_dos_stays_in_registers(report_of):
    wanted = "DEPTH = 14;", "SOURCE_TERM_PARITIES = 0;", "ACCUMULATORS = 0;"
    sources = sources_of(CASES["graphene in whole tiles"], [recursion]).items()
    entry = next(entry for entry in sources if all(constant in entry[0] for constant in wanted))
    report = report_of(*entry, "sm_90")
    assert re.search(r"properties for sweep_segments\s.* 0 bytes spill stores", report), report


@pytest.mark.parametrize(
    ("name", "kernel", "loads"),
    [
        ("graphene in whole tiles", "sweep_segments", 16),  # two for each accumulator
        ("graphene on both sublattices", "sweep_segments", 8),
        ("a chessboard", "advance_tiles", 4),
    ],
)
def test_eight_accumulators_are_loaded_together(nvrtc, report_of, name, kernel, loads):
    """Else each load waits for the store before it. And they must not cost the registers."""
    sources = sources_of(CASES[name], [recursion]).items()
    source, options = next(
        entry for entry in sources if "ACCUMULATORS = 2;" in entry[0] and f"\n{kernel}(" in entry[0]
    )
    source = source.replace("ACCUMULATORS = 2;", "ACCUMULATORS = 8;")
    source = source.replace("DEPTH = 14;", "DEPTH = 8;")  # as `fastest_pass` has it
    report = report_of(source, options, "sm_90")
    assert re.search(rf"properties for {kernel}\s.* 0 bytes spill stores", report), report

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    flags = [flag.encode() for flag in (*options, "-arch=compute_90")]
    nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    code = bytes(nvrtc.nvrtcGetPTXSize(program)[1])
    nvrtc.nvrtcGetPTX(program, code)
    body = code.decode().partition(f".entry {kernel}")[2]
    order = "".join(re.findall(r"\b([ls])[dt](?:\.global)?(?:\.v\d)?\.[fb]32", body))
    rounds = re.findall("l+s+", order)
    assert rounds
    assert order.count("l") >= loads * len(rounds)


@pytest.mark.parametrize("name", ["rows of two kinds, thin slabs", "complex, with an open side"])
def test_four_tiles_fit_on_a_multiprocessor(report_of, name):
    """With no array left in local memory. The compiler itself refuses too much shared memory."""
    sources = sources_of(TILED[name], [recursion]).items()
    entries = [entry for entry in sources if "advance_tiles" in entry[0]]
    assert len(entries) == 3  # plain, with accumulators, and with source_terms
    for entry in entries:
        report = report_of(*entry, "sm_90")
        assert " 0 bytes stack frame" in report, report
        assert int(re.search(r"Used (\d+) registers", report)[1]) <= 64


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_100"])
def test_the_tiles_compile_for_other_cards(report_of, architecture):
    sources = sources_of(TILED["a chessboard in a field"], [recursion]).items()
    entry = next(entry for entry in sources if "advance_tiles" in entry[0])
    report = report_of(*entry, architecture)
    assert "entry function 'advance_tiles'" in report
    assert "warning" not in report
