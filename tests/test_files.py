"""Users' files, as their tools save them."""

import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from support import normal, relative, simulate

from unfolded_bdd import InputError, load_tracker
from unfolded_bdd.io.files import writing
from unfolded_bdd.io.recordings import read_recording


def arrays(trials=3, **settings):
    batch = simulate(
        trials, **{"rx": 2, "tx": 8, "pilots": 5, "blocks": 4, "birth_rate": 0.05} | settings
    )
    return {"Y": batch.Y.numpy(), "P": batch.P.numpy(), "H": batch.H.numpy(), "noise_var": 0.1}


def each(function, content):
    return {key: function(value) if key in "YPH" else value for key, value in content.items()}


def compound(value, names=("real", "imag")):
    return np.rec.fromarrays([value.real, value.imag], names=names)


def npz(path, content):
    with path.open("wb") as stream:
        np.savez(stream, **content)


def hdf5(path, content):
    with h5py.File(path, "w") as root:
        root.update(content)


def drop_trailing(value):
    value = np.atleast_2d(value)
    return drop_trailing(value[..., 0]) if value.ndim > 2 and value.shape[-1] == 1 else value


def mat5(path, content):
    scipy.io.savemat(path, each(drop_trailing, content), appendmat=False, do_compression=True)


def mat73(path, content):
    with h5py.File(path, "w", userblock_size=512) as root:
        for key, value in content.items():
            value = drop_trailing(value).T
            root[key] = compound(value) if np.iscomplexobj(value) else value
            root[key].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


VARIANTS = {
    "v5": (mat5, lambda c: c),
    "v7.3": (mat73, lambda c: c),
    "struct": (mat5, lambda c: {"run": {"note": "text", "log": c}}),
    "groups": (hdf5, lambda c: {f"a/b/{key}": value for key, value in c.items()}),
    "letter case": (npz, lambda c: {key.swapcase(): value for key, value in c.items()}),
    "fortran": (npz, lambda c: each(np.asfortranarray, c)),
    "big-endian double": (npz, lambda c: each(lambda v: v.astype(">c16"), c)),
    "compound": (hdf5, lambda c: each(lambda v: compound(v, ("Re", "Im")), c)),
    "pairs": (npz, lambda c: each(lambda v: np.stack([v.real, v.imag], -1), c)),
    "noise per trial": (mat5, lambda c: c | {"noise_var": np.full(3, 0.1)}),
    "noise per block": (npz, lambda c: c | {"noise_var": np.full(4, 0.1)}),
    "noise for each": (mat73, lambda c: c | {"noise_var": np.full((3, 4), 0.1)}),
    "other objects": (npz, lambda c: c | {"notes": np.array([{}], object)}),
}


def assert_reads_as(path, clean, **options):
    read = read_recording(path, **options).arrays
    assert set(read) == set(clean)
    for key, value in clean.items():
        assert key == "noise_var" or read[key].shape == value.shape
        np.testing.assert_allclose(read[key], value, rtol=1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(variant, tmp_path):
    save, change = VARIANTS[variant]
    save(tmp_path / "file", change(arrays()))
    assert_reads_as(tmp_path / "file", arrays())


@pytest.mark.parametrize("save", [mat5, mat73])
@pytest.mark.parametrize(
    "settings", [{"pilots": 1}, {"rx": 1}, {"trials": 1}, {"fixed_pilots": True}]
)
def test_singleton_axes(save, settings, tmp_path):
    clean = arrays(**settings)
    for squeeze in (lambda v: v, np.squeeze):
        save(tmp_path / "file", each(squeeze, clean))
        assert_reads_as(tmp_path / "file", clean)


@pytest.mark.parametrize("pilots", [2, 5])
def test_real_pilots_and_named_keys(pilots, tmp_path):
    clean = arrays(pilots=pilots)
    clean["P"] = np.sign(clean["P"].real)
    npz(tmp_path / "file", {"sent" if key == "P" else key: value for key, value in clean.items()})
    assert_reads_as(tmp_path / "file", clean, keys={"P": "sent"})


def test_one_axis_order_serves_all_arrays(tmp_path):
    clean = arrays() | {"noise_var": np.arange(12.0).reshape(3, 4)}
    mat5(
        tmp_path / "file",
        each(lambda v: v.transpose(2, 3, 1, 0), clean) | {"noise_var": clean["noise_var"].T},
    )
    assert_reads_as(tmp_path / "file", clean, axes=["rx", "pilot", "time", "trial"])


@pytest.mark.parametrize(
    ("axes", "shape", "formula"),
    [
        ("sionna", (2, 3, 4, 1, 8, 5, 6), "buratpn->buanrt"),
        ("sionna_ofdm", (2, 1, 4, 1, 8, 6, 3), "buratnk->buaknrt"),
        ("quadriga", (4, 8, 5, 6), "rtpn->nrt"),
        ("matlab", (6, 5, 8, 4), "nptr->nrt"),
    ],
)
def test_presets_sum_paths_and_fold_trials(axes, shape, formula, tmp_path):
    gains = normal(np.random.default_rng(0), *shape)
    np.save(tmp_path / "h.npy", gains)
    expected = np.einsum(formula, gains)
    assert read_recording(tmp_path / "h.npy", axes=axes).trial_shape == expected.shape[:-3]
    assert_reads_as(tmp_path / "h.npy", {"H": expected.reshape(-1, 6, 4, 8)}, axes=axes)


@pytest.mark.parametrize(
    ("save", "content", "cause"),
    [
        (npz, {"a": np.ones(3), "b": np.ones((2, 5))}, r"found no Y and P.*a \[3\], b \[2, 5\]"),
        (hdf5, {"one/Y": np.ones(3), "two/Y": np.ones(3)}, "Y is ambiguous"),
        (mat5, {"Y": np.ones((5, 4, 3)), "P": np.ones((5, 4, 3))}, r"ambiguous.*Y \[5, 4, 3\]"),
        (npz, arrays() | {"P": arrays(pilots=6)["P"]}, "shapes do not match"),
        (npz, arrays(4) | {"noise_var": np.ones(4)}, "per trial or per block"),
        (npz, arrays() | {"noise_var": np.array(None)}, "must hold numbers"),
    ],
)
def test_unclear_files_are_refused(save, content, cause, tmp_path):
    save(tmp_path / "file", content)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path / "file")


@pytest.mark.parametrize("save", [npz, hdf5, mat5, mat73])
@pytest.mark.parametrize("kept", [0, 0.3, 0.9])
def test_truncated_files_are_refused(save, kept, tmp_path):
    path = tmp_path / "file"
    save(path, arrays())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"truncated|is not a"):
        read_recording(path)


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    shape = (10**5, 10**4, 4, 64)
    with zipfile.ZipFile(tmp_path / "a", "w") as archive, archive.open("H.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c8", "fortran_order": False, "shape": shape}
        )
    with h5py.File(tmp_path / "b", "w") as root:
        root.create_dataset("H", shape, np.complex64, chunks=(1, 1, 4, 64))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    header = b"MATLAB 5.0".ljust(124) + b"\x00\x01IM"
    (tmp_path / "c").write_bytes(header + 2 * (struct.pack("<II", 15, len(packed)) + packed))
    for name in "abc":
        with pytest.raises(InputError, match="too large"):
            read_recording(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with writing(tmp_path / "out") as temporary:
            temporary.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    with pytest.raises(InputError, match="No space"):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_track_writes_what_python_returns(suffix, command, tmp_path):
    content, folder = arrays(), tmp_path / "mesures d'été (1), a=b"
    folder.mkdir()
    npz(folder / "in.npz", content)
    printed = command(
        "track", f"input={folder}/in.npz", f"output={folder}/out{suffix}", "options.layers=4"
    )
    load = {".npz": np.load, ".mat": scipy.io.loadmat, ".h5": h5py.File}[suffix]
    result, expected = load(folder / f"out{suffix}"), load_tracker("unfolded", layers=4)(**content)
    assert relative(result["H_hat"], expected.channel) < 1e-6
    assert relative(result["alpha"], expected.parameters["alpha"]) < 1e-6
    assert np.asarray(result["format_version"]) == 1
    assert f"{20 * np.log10(np.mean(result['tnrmse'])):.2f} dB" in printed
    assert list(tmp_path.iterdir()) == [folder]


def test_track_sounds_channels_alone_and_keeps_their_axes(command, tmp_path):
    H = arrays()["H"][0] * 1e-9
    np.save(tmp_path / "h.npy", H)
    command("track", "input=h.npy", "output=out.npz", "sounding.snr_db=40")
    assert relative(np.load(tmp_path / "out.npz")["H_hat"], H) < 0.02
    assert np.load(tmp_path / "out.npz")["H_hat"].shape == H.shape


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_track_reads_a_users_yaml(encoding, command, tmp_path):
    npz(tmp_path / "données 1.npz", arrays())
    text = (
        "input: données 1.npz\r\noutput: a.npz\r\nmethod: bdd_vamp\r\noptions:\r\n  alpha: 5e-1\r\n"
    )
    (tmp_path / "my.yaml").write_bytes(text.encode(encoding))
    command("track", "config=my.yaml", "output=b.npz")
    np.testing.assert_allclose(np.load(tmp_path / "b.npz")["alpha"], 0.5)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("output=./in.npz", "would overwrite the input"),
        ("output=out.txt", "extension"),
        ("output=in.npz/out.npz", "cannot write"),
        ("input=absent.npz", "does not exist"),
        ("input=nan.npz", "Y holds NaN"),
        ("input=???", "input=... is required"),
        ("method=unfold", "method must be one of"),
        ("methd=sbl", "methd"),
        ("options.dampin=0.5", "dampin"),
        ("checkpoint=in.npz", "not a checkpoint"),
        ("noise_var=-1", "noise_var"),
        ("axes=[rx,time]", "do not match axes"),
        ("config=in.npz", "UTF-8"),
    ],
)
def test_track_refuses_in_one_line_and_writes_nothing(argument, cause, refusal, tmp_path):
    npz(tmp_path / "in.npz", arrays())
    npz(tmp_path / "nan.npz", each(lambda v: v * np.nan, arrays()) | {"H": arrays()["H"]})
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert cause in refusal("track", "input=in.npz", "output=out.npz", argument)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
