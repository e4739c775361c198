"""The C library: that it is the Python class, that it survives its callers, and that it builds for every target."""

import ctypes
import re
import shutil
import struct

import numpy as np
import pytest
import soundfile
from export import binding
from export.calls import SAME_DB, SCRIPTS, agreement_db, assert_agrees, pcm, play, succeeds, talk
from kit import RATE, ROOT, SEED, Scene, level_db, needs

from rtaec import EchoCanceller, cancel_echo

pytestmark = pytest.mark.slow

SMALL = ("--rate", 16000, "--loudspeakers", 1)
STRICT = ["-Wall", "-Wextra", "-Werror"]
WRAPPED = [f"-Wl,--wrap={name}" for name in ("malloc", "free", "mmap", "munmap", "pthread_mutex_lock")]
EXAMPLE = ROOT / "examples/c/clean_wav.c"


@pytest.fixture(scope="module")
def library(exported):
    return binding.load(exported("c"))


@pytest.fixture(scope="module")
def strain(exported, tmp_path_factory):
    needs("sudo apt install gcc", "cc")
    folder, program = exported("c"), tmp_path_factory.mktemp("strain") / "strain"
    sources = ROOT / "tests/export/strain.c", folder / "lib/librtaec.a"
    succeeds("cc", "-O1", "-g", *STRICT, f"-I{folder}/include", *sources, *WRAPPED, "-lm", "-pthread", "-o", program)
    return program


@pytest.fixture
def wavs(tmp_path):
    """The example's arguments, a check of its output, and the two signals."""
    mic, far_end = map(pcm, talk(8))
    paths = [tmp_path / f"{name}.wav" for name in ("mic", "far_end", "out")]
    soundfile.write(paths[0], mic, RATE)
    soundfile.write(paths[1], far_end, RATE)

    def agrees():
        return agreement_db(mic, cancel_echo(mic, far_end, RATE), soundfile.read(paths[2], dtype="int16")[0]) > SAME_DB

    return paths, agrees, mic, far_end


@pytest.mark.parametrize("script", SCRIPTS)
def test_it_agrees_with_python(library, script):
    form, calls = script()
    aec = binding.Canceller(library, *form)
    assert_agrees(form, calls, play(aec, calls), aec.readings())


def test_a_bank_and_a_beam_are_compiled_in(exported):
    options = "--rate", 16000, "--microphones", 2, "--bank", "demo-room", "--beamform"
    scene = Scene(seconds=4, loudspeakers=2)
    mics, far_end = np.float32(np.c_[scene.mic, scene.echo_at(31)]), np.float32(scene.far)
    library, out = binding.load(exported("c", *options)), np.zeros(len(mics), np.float32)
    aec = binding.Canceller(library, RATE, 2, 2, "default")
    assert library.rtaec_output_channels(aec.handle) == 1
    assert library.rtaec_process_f32(aec.handle, *(x.ctypes.data for x in (mics, far_end, out)), len(out)) == 0
    expected = EchoCanceller(RATE, 2, 2, "demo-room", {"beamform": True}).process(mics, far_end)
    assert agreement_db(mics, expected.ravel(), out) > SAME_DB
    with pytest.raises(binding.Refused, match=r"rtaec export c .*--rate"):
        binding.Canceller(library, 48000, 2, 2, "default")


def twin_of(array, aec):
    """The place in a C stream that holds the same values as this part of a Python one."""
    _kernels, layout, _pages, start = struct.unpack("4P", ctypes.string_at(aec.handle, 32))
    size = struct.unpack("4iPN", ctypes.string_at(layout, 32))[-1]
    memory = np.ctypeslib.as_array((ctypes.c_float * (size // 4)).from_address(start))
    values, peak = array.ravel(), np.abs(array).argmax()
    for at in np.flatnonzero(np.isclose(memory, values[peak], rtol=1e-3, atol=0)) - peak:
        if np.allclose(memory[at : at + len(values)], values, atol=1e-3 * abs(values[peak])):
            return memory[at : at + len(values)]
    raise LookupError


def test_a_relocated_stream_recovers_and_leaves_the_others_alone(library):
    (mic, far_end), first, rest = talk(9, 12), slice(3 * RATE), slice(3 * RATE, None)
    python, spoilt, other = EchoCanceller(), *(binding.Canceller(library, RATE, 1, 1, "default") for _ in range(2))
    for aec in (python, spoilt, other):
        aec.process(mic[first], far_end[first])
    engine = python._core.engine.default[0]
    for array in (engine.channels[0].filters.agile.uncertainty, engine.suppressors[0].front_end.features.powers):
        twin_of(array, spoilt)[:] = np.nan
        array[:] = np.nan
    expected, out, _ = (aec.process(mic[rest], far_end[rest]) for aec in (python, spoilt, other))
    assert agreement_db(mic, expected, out) > SAME_DB and level_db(out[-2 * RATE :]) < level_db(mic) - 25
    assert "internal_fault" in spoilt.readings()["codes"] - other.readings()["codes"]


def test_random_calls_touch_no_memory_but_their_own(strain):
    needs("sudo apt install valgrind", "valgrind")
    succeeds("valgrind", "--quiet", "--error-exitcode=9", "--leak-check=full", strain, "random", SEED, 250)


@pytest.mark.parametrize("trial", ["random 7 8000", "race", "starve", "refuse"])
def test_it_bears_strain(strain, trial):
    assert succeeds(strain, *trial.split()) == ""


def test_it_shows_only_its_header_and_needs_only_libc(exported):
    needs("sudo apt install binutils g++", "nm", "readelf", "c++")
    folder = exported("c")
    symbols = succeeds("nm", "-D", "--defined-only", folder / "lib/librtaec.so")
    assert set(re.findall(r"(\S+)\n", symbols)) == {name for _, name, _ in binding.FUNCTIONS}
    needed = re.findall(r"NEEDED.*\[(?:lib)?(\w+)", succeeds("readelf", "-d", folder / "lib/librtaec.so"))
    assert set(needed) <= {"c", "m", "pthread", "ld"} and (folder / "lib/librtaec.so").stat().st_size < 8e6
    succeeds("c++", "-xc++", "-std=c++11", "-pedantic", *STRICT, "-fsyntax-only", folder / "include/rtaec.h")
    assert "LibriSpeech" in (folder / "share/doc/rtaec/credits.txt").read_text()


def test_the_same_input_gives_the_same_bytes(exported, tmp_path):
    def contents(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    assert contents(exported("c")) == contents(exported("c", folder=tmp_path / "again"))


def test_the_c_example_builds_with_cmake(exported, wavs, tmp_path):
    needs("sudo apt install cmake make gcc", "cmake", "make", "cc")
    moved = shutil.copytree(exported("c"), tmp_path / "moved")
    flags = f"-DCMAKE_PREFIX_PATH={moved}", f"-DCMAKE_C_FLAGS={' '.join(STRICT)}"
    succeeds("cmake", "-S", EXAMPLE.parent, "-B", tmp_path / "build", *flags)
    succeeds("cmake", "--build", tmp_path / "build")
    succeeds(tmp_path / "build/clean_wav", *wavs[0])
    assert wavs[1]()


def test_without_avx_it_runs_from_pkg_configs_flags(exported, wavs, tmp_path):
    needs("sudo apt install pkg-config qemu-user gcc", "pkg-config", "qemu-x86_64", "cc")
    folder = exported("c")
    flags = succeeds("pkg-config", "--cflags", "--libs", folder / "lib/pkgconfig/rtaec.pc").split()
    succeeds("cc", EXAMPLE, *flags, f"-Wl,-rpath,{folder}/lib", "-o", tmp_path / "clean")
    succeeds("qemu-x86_64", "-cpu", "Nehalem", tmp_path / "clean", *wavs[0])
    assert wavs[1]()


def test_the_rust_example(exported, wavs, tmp_path):
    needs("sudo apt install rustc", "rustc")
    source, (_, _, mic, far_end) = ROOT / "examples/rust/clean_pipe.rs", wavs
    succeeds("rustc", "--edition", 2021, "-D", "warnings", "-L", exported("c") / "lib", source, cwd=tmp_path)
    np.c_[mic, far_end].tofile(tmp_path / "both.raw")
    succeeds("sh", "-c", "./clean_pipe < both.raw > clean.raw", cwd=tmp_path)
    out = np.fromfile(tmp_path / "clean.raw", np.int16)
    assert agreement_db(mic, EchoCanceller().process(mic, far_end), out) > SAME_DB


def test_64_bit_arm(exported, wavs, tmp_path):
    needs("sudo apt install qemu-user gcc-aarch64-linux-gnu", "qemu-aarch64", "aarch64-linux-gnu-gcc")
    folder = exported("c", "--target", "aarch64-linux", *SMALL)
    sources = EXAMPLE, folder / "lib/librtaec.a"
    succeeds("aarch64-linux-gnu-gcc", "-static", f"-I{folder}/include", *sources, "-lm", "-o", tmp_path / "clean")
    succeeds("qemu-aarch64", "-cpu", "cortex-a53", tmp_path / "clean", *wavs[0])
    assert wavs[1]()


@pytest.mark.parametrize(
    ("target", "file", "form", "system"),
    [
        ("aarch64-macos", "lib/librtaec.dylib", "Mach-O arm64", "libSystem.B.dylib"),
        ("x86_64-macos", "lib/librtaec.dylib", "Mach-O 64-bit x86-64", "libSystem.B.dylib"),
        ("x86_64-windows", "bin/rtaec.dll", "COFF-x86-64", "KERNEL32.dll|api-ms-win-crt-"),
    ],
)
def test_other_systems_get_their_format_and_symbols(exported, target, file, form, system):
    needs("sudo apt install llvm", "llvm-readobj", "llvm-nm")
    library = exported("c", "--target", target, *SMALL) / file
    described = succeeds("llvm-readobj", "--needed-libs", "--coff-exports", library)
    needed = set(re.findall(r"\S+\.(?:dylib|dll)", described.partition("NeededLibraries")[2]))
    needed.discard(f"@rpath/{library.name}")
    assert f"Format: {form}" in described and needed and all(re.search(system, name) for name in needed)
    if "macos" in target:
        described = succeeds("llvm-nm", "--extern-only", "--defined-only", library)
    assert set(re.findall(r"[ _](rtaec_\w+)\n", described)) == {name for _, name, _ in binding.FUNCTIONS}
