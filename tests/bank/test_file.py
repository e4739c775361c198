"""The bank's format, and the commands that make banks."""

import contextlib
import mmap
import re

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import ROOT, level_db, refused, rtaec

from rtaec import InputError
from rtaec.bank import file
from rtaec.bank.convert import converted
from rtaec.bank.image_method import room_response
from rtaec.bank.measure import BadTake, excitation, responses
from rtaec.bank.named import find_bank
from rtaec.engine.running import Core
from rtaec.evaluation.scenes import echo_of, noise, random_paths

RIRS = np.random.default_rng(0).uniform(-0.5, 0.5, (10, 2, 100)).astype(np.float32)
RECIPE = (ROOT / "models" / "demo-room.yaml").read_text().replace("positions: 120", "positions: 3")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file.write_bank(path := tmp_path_factory.mktemp("bank") / "bank.npz", RIRS, 16000, "Büro")
    return path


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", array), mmap.mmap)


def test_numpy_reads_it(path):
    with np.load(path, allow_pickle=False) as bank:
        assert (bank["rtaec_bank_version"], bank["rate"], bank["origin"]) == (1, 16000, "Büro")
        np.testing.assert_array_equal(bank["rirs"], RIRS)
        spectra = bank["spectra"][:, 0, :, 0] + 1j * bank["spectra"][:, 0, :, 1]
    np.testing.assert_allclose(spectra, np.fft.rfft(RIRS, 1024), atol=1e-4)


def test_the_kernels_read_the_file_itself(tmp_path):
    file.write_bank(path := tmp_path / "bank.npz", file.fit_length(RIRS, 512), 16000, "test")
    matrix = Core(16000, 2, 1, path, "paper", None).engine.bank_arrays()[0]
    assert is_mapped(matrix) and not matrix.flags.writeable and matrix.ctypes.data % 64 == 0
    with path.open("r+b") as handle:
        handle.seek(path.read_bytes().index(matrix[0].tobytes()))
        handle.write(np.float32(123).tobytes())
    assert matrix[0, 0] == 123


def test_a_conversion_is_made_once_is_mapped_and_follows_the_file(tmp_path):
    file.write_bank(path := tmp_path / "bank.npz", RIRS, 8000, "test")
    first = converted(file.open_bank(path), 48000, 256, 4, 20)
    made = first.path.stat().st_mtime_ns
    assert is_mapped(first.spectra) and (first.rate, first.block) == (48000, 256)
    assert converted(file.open_bank(path), 48000, 256, 4, 20).path.stat().st_mtime_ns == made
    old_path = first.path
    del first  # Windows keeps a file that is mapped
    file.write_bank(path, RIRS[:4], 8000, "test")
    assert len(converted(file.open_bank(path), 48000, 256, 4, 20).rirs) == 4
    assert not old_path.exists()


def test_an_unusable_cache_does_not_matter(path, monkeypatch):
    monkeypatch.setenv("RTAEC_CACHE", str(path))
    assert len(converted(file.open_bank(path), 8000, 64, 2).rirs) == 10


def test_the_committed_bank_of_version_1_opens_and_is_its_recipe(tmp_path):
    (tmp_path / "recipe.yaml").write_text(RECIPE.replace("positions: 3", "positions: 120"))
    assert rtaec("bank", "simulate", tmp_path / "recipe.yaml", "-o", tmp_path / "b.npz").status == 0
    shipped = find_bank("demo-room")
    assert shipped.path.stat().st_size < 12e6
    assert level_db(shipped.rirs - file.open_bank(tmp_path / "b.npz").rirs) < level_db(shipped.rirs) - 50


def test_wrong_files_are_named(path, tmp_path, monkeypatch):
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:-300])
    (tmp_path / "empty.npz").touch()
    np.savez(tmp_path / "foreign.npz", rirs=RIRS, rate=16000)
    np.savez_compressed(tmp_path / "packed.npz", **np.load(path))
    with monkeypatch.context() as patch:
        patch.setattr(file, "BANK_VERSION", 2)
        file.write_bank(tmp_path / "newer.npz", RIRS, 16000, "test")
    for name, words in {
        "cut": "truncated",
        "empty": "not a bank",
        "foreign": "import",
        "packed": "compressed",
        "newer": "upgrade",
    }.items():
        assert refused(rtaec("bank", "info", tmp_path / f"{name}.npz"), name, words)


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_bank_is_refused_or_consistent(path, data):
    content = bytearray(path.read_bytes())
    headers = [found.start() + offset for found in re.finditer(b"PK", content) for offset in range(200)]
    for index in data.draw(st.lists(st.integers(0, len(headers) - 1), min_size=1, max_size=3)):
        content[headers[index] % len(content)] = data.draw(st.integers(0, 255))
    (damaged := path.with_name("damaged.npz")).unlink(missing_ok=True)
    damaged.write_bytes(content)
    with contextlib.suppress(InputError):
        bank = file.open_bank(damaged)
        assert len(bank.rirs) == len(bank.spectra) == len(bank.links) and bank.rirs.shape[1] == bank.spectra.shape[2]


@pytest.mark.parametrize("rate", [8000, 44100])
def test_the_image_method_is_rir_generators(rate):
    oracle = pytest.importorskip("rir_generator", reason="to run this: pip install rir-generator")
    size, source, mic = [6, 5, 3.5], [2.95, 2, 1.2], [3.4, 3.1, 1.7]
    expected = oracle.generate(343, rate, mic, source, size, reverberation_time=0.3, nsample=rate // 4)[: rate // 5, 0]
    assert level_db(room_response(size, 0.3, source, mic, rate, rate // 5) - expected) < level_db(expected) - 55


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("t60_s: 0.25", "t60: 0.25", "t60_s"),
        ("t60_s: 0.25", "t60_s: 0.01", "so dry"),
        ("taps: 2048", "taps: 1000000", "lower taps"),
        ("taps: 2048", "", "taps must be"),
        ("positions: 3", "positions: 1e9", "1 to 200000"),
        ("[0.0, 0.06]", "[5, 6]", "outside the room"),
        ("[2.3, 0.5, 0.95]", "[2.3, 0.5]", "loudspeakers_m"),
    ],
)
def test_wrong_recipes(tmp_path, old, new, words):
    (tmp_path / "r.yaml").write_text(RECIPE.replace(old, new))
    assert refused(rtaec("bank", "simulate", tmp_path / "r.yaml", "-o", tmp_path / "b.npz"), words)


def imported(tmp_path, *args):
    done = rtaec("bank", "import", *args, "-o", tmp_path / "bank.npz", "--force")
    assert done.status == 0, done.err
    return file.open_bank(tmp_path / "bank.npz", replaceable=True)


def test_import_of_arrays(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", rirs=RIRS, rate=8000)
    np.save(tmp_path / "a.npy", RIRS.transpose(2, 1, 0))
    scipy.io.savemat(tmp_path / "a.mat", {"out": {"image": RIRS.T, "fs": 8000, "time": np.arange(100)}})
    with h5py.File(tmp_path / "a.sofa", "w") as sofa:
        sofa["Data.IR"], sofa["Data.SamplingRate"] = RIRS.reshape(5, 2, 2, 100), [8000.0]
    for args in (["a.npz"], ["a.npy", "--rate", 8000], ["a.mat"], ["a.sofa"]):
        bank = imported(tmp_path, tmp_path / args[0], *args[1:])
        assert bank.rate == 8000
        np.testing.assert_array_equal(bank.rirs, RIRS)


def test_import_of_a_folder_keeps_the_order_of_numbers(tmp_path):
    (tmp_path / "takes").mkdir()
    for number, rir in enumerate(RIRS, 1):
        soundfile.write(tmp_path / "takes" / f"pos{number}.{'flac' if number % 2 else 'WAV'}", rir.T, 16000, "PCM_24")
    np.testing.assert_allclose(imported(tmp_path, tmp_path / "takes").rirs, RIRS, atol=1e-6)


def test_a_matrix_whose_time_axis_is_plain_needs_no_flag(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3000, 100)))
    assert imported(tmp_path, tmp_path / "a.npy", "--rate", 8000).rirs.shape == (100, 1, 3000)


def test_ambiguous_axes_are_refused_and_can_be_named(tmp_path):
    for shape, axes in (
        ((2, 100), "loudspeaker,tap"),
        ((100, 40), "position,tap"),
        ((3, 2, 50), "position,loudspeaker,tap"),
    ):
        np.save(tmp_path / "a.npy", np.ones(shape))
        assert refused(rtaec("bank", "import", tmp_path / "a.npy", "--rate", 8000, "-o", tmp_path / "b.npz"), "--axes")
        assert imported(tmp_path, tmp_path / "a.npy", "--rate", 8000, "--axes", axes).rirs.shape[2] == shape[-1]


def test_wrong_imports(tmp_path, path):
    np.save(tmp_path / "norate.npy", RIRS)
    np.savez(tmp_path / "nan.npz", rirs=RIRS * np.nan, rate=8000)
    np.savez(tmp_path / "two.npz", a=RIRS, b=RIRS, rate=8000)
    np.savez(tmp_path / "pickle.npz", rirs=np.array([{}, {}]), rate=8000)
    expected = {
        "norate.npy": "--rate",
        "nan.npz": "NaN",
        "two.npz": "--variable",
        "pickle.npz": "none",
        "absent": "no file",
    }
    for suffix in ("mat", "sofa", "npy", "npz", "wav", "txt"):
        (tmp_path / f"junk.{suffix}").write_text("junk" * 50)
        expected[f"junk.{suffix}"] = "junk"
    for name, words in expected.items():
        assert refused(rtaec("bank", "import", tmp_path / name, "-o", tmp_path / "b.npz"), name, words)
    assert refused(rtaec("bank", "import", tmp_path / "two.npz", "-o", path), "--force")
    assert refused(rtaec("bank", "import", path, "-o", path, "--force"), "overwrite")


def test_merge_and_info(tmp_path, path):
    file.write_bank(tmp_path / "slow.npz", RIRS[:3], 8000, "hall")
    file.write_bank(tmp_path / "mono.npz", RIRS[:, :1], 8000, "hall")
    assert rtaec("bank", "merge", path, tmp_path / "slow.npz", "-o", tmp_path / "all.npz").status == 0
    done = rtaec("bank", "info", tmp_path / "all.npz", "--plot", tmp_path / "all.png")
    assert "13 position(s), 2 loudspeaker(s), 200 taps" in done.out and "Büro; hall" in done.out
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    assert refused(rtaec("bank", "merge", path, tmp_path / "mono.npz", "-o", tmp_path / "no.npz"), "mono.npz")


def test_sweeps_give_the_response_and_bad_takes_are_refused(rng):
    paths, sweeps = random_paths(rng, 2, 16000), excitation(16000, 2, -20, 4096)
    heard = echo_of(sweeps, paths, 3000)
    measured, probe = responses(heard + noise(rng, len(heard), -80), 16000, 2, -20, 4096), noise(rng, (16000, 2), 0)
    true, got = echo_of(probe, paths, 200), echo_of(probe, measured)
    lag = np.correlate(true, got[:-600], "valid").argmax()
    assert level_db(true[lag:] - got[: len(got) - lag]) < level_db(true) - 15
    for take, words in (
        (heard + noise(rng, len(heard), -30), "noise"),
        ((30 * heard).clip(-1, 1), "clipped"),
        (0 * heard, "plays"),
    ):
        with pytest.raises(BadTake, match=words):
            responses(take, 16000, 2, -20, 4096)
