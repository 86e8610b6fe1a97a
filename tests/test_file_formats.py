"""Files that hold their arrays in less usual ways. Each is read right or clearly refused."""

import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from support import normal, relative, simulate
from test_files import arrays, assert_reads_as, compound, each, hdf5, mat5, mat73, npz

from unfolded_bdd import InputError, load_tracker
from unfolded_bdd.io.recordings import read_recording

GAPS = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 1]], bool)


def octave_variable(parent, name, value):
    """As `save -hdf5` writes it."""
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict | list):
        kind, members = (
            "scalar struct" if isinstance(value, dict) else "cell",
            group.create_group("value"),
        )
        if isinstance(value, list):
            members["dims"], value = [len(value), 1], {f"_{i}": x for i, x in enumerate(value)}
        for key, member in value.items():
            octave_variable(members, key, member)
    elif isinstance(value, str):
        kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
    elif scipy.sparse.issparse(value):
        kind, parts = (
            "sparse matrix",
            {"data": value.data, "ridx": value.indices, "cidx": value.indptr},
        )
        group.create_group("value").update(parts | {"nr": value.shape[0], "nc": value.shape[1]})
    else:
        kind, group["value"] = (
            "matrix",
            compound(value.T) if np.iscomplexobj(value) else np.transpose(value),
        )
    group["type"] = np.bytes_(kind)


def octave(path, content):
    with h5py.File(path, "w") as root:
        for name, value in content.items():
            octave_variable(root, name, value)


def mat73_tree(path, content):
    """Version 7.3 with cells (lists), struct arrays (tuples of dicts) and sparse matrices."""
    mat73(path, {})

    def write(parent, name, value):
        def refer(items):
            targets = [
                write(refs, f"{id(items)}_{name}_{i}_{len(refs)}", x) for i, x in enumerate(items)
            ]
            return np.array([[target.ref] for target in targets], h5py.ref_dtype)

        if isinstance(value, list):
            item, kind = parent.create_dataset(name, data=refer(value)), "cell"
        elif isinstance(value, tuple):
            item, kind = parent.create_group(name), "struct"
            item.update({field: refer([record[field] for record in value]) for field in value[0]})
        elif scipy.sparse.issparse(value):
            item, kind = parent.create_group(name), "double"
            item.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
            item.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            value = np.atleast_2d(value).T
            item = parent.create_dataset(
                name, data=compound(value) if np.iscomplexobj(value) else value
            )
            kind = "single"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "r+") as root:
        refs = root.create_group("#refs#")
        for name, value in content.items():
            write(root, name, value)


def mat5_tree(path, content):
    def converted(value):
        if isinstance(value, tuple):
            return np.array(
                [tuple(x.values()) for x in value], [(field, "O") for field in value[0]]
            )
        if not isinstance(value, list):
            return value
        cell = np.empty(len(value), object)
        cell[:] = value
        return cell

    scipy.io.savemat(path, {k: converted(v) for k, v in content.items()}, appendmat=False)


def pt(path, content, **options):
    torch.save({key: torch.as_tensor(value) for key, value in content.items()}, path, **options)


def test_octaves_hdf5_has_the_axes_that_octave_shows(tmp_path):
    octave(tmp_path / "file", {"run": arrays(), "note": "text"})
    assert_reads_as(tmp_path / "file", arrays())
    assert_reads_as(tmp_path / "file", arrays(), keys={"Y": "run/value/Y/value"})


@pytest.mark.parametrize("head", [b"# Created by Octave 9.1\n# name: Y\n", b"Octave-1-L\x00"])
def test_octaves_other_formats_say_how_to_save(head, tmp_path):
    (tmp_path / "file.mat").write_bytes(head)
    with pytest.raises(InputError, match=r"Octave's .* format; save it again with `save -v7`"):
        read_recording(tmp_path / "file.mat")


@pytest.mark.parametrize("save", [mat5_tree, mat73_tree, octave])
def test_cells_of_blocks_and_sparse_matrices(save, tmp_path):
    clean = arrays(1, fixed_pilots=True) | {"missing": GAPS[:1]}
    clean["P"] = np.maximum(clean["P"].real, 0).astype(float)
    sparse = {
        key: scipy.sparse.csc_array(clean[key].reshape(shape) * 1.0)
        for key, shape in (("P", (8, 5)), ("missing", (4, 1)))
    }
    save(tmp_path / "file", clean | sparse | {key: list(clean[key][0]) for key in "YH"})
    assert_reads_as(tmp_path / "file", clean)
    save(tmp_path / "file", {"P": clean["P"], "Y": [clean["Y"][0, 0], clean["Y"][0, 1, :1]]})
    with pytest.raises(InputError, match=r"Y in .* entries differ in size"):
        read_recording(tmp_path / "file")


@pytest.mark.parametrize("save", [mat5_tree, mat73_tree])
def test_struct_arrays_count_from_one(save, tmp_path):
    H = arrays()["H"]
    save(tmp_path / "file", {"runs": tuple({"H": trial, "speed": 3.0} for trial in H)})
    assert_reads_as(tmp_path / "file", {"H": H[1:2]}, keys={"H": "runs/2/H"})


def matlab_object(name, kind):
    """A class instance in a version 5 file: flags, three names, and a reference to its data."""

    def element(tag, data):
        return struct.pack("<II", tag, len(data)) + data + bytes(-len(data) % 8)

    def flags(class_code):
        return element(6, struct.pack("<II", class_code, 0))

    reference = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, flags(17) + names + element(14, reference))


@pytest.mark.filterwarnings("error")
def test_objects_and_notes_beside_the_arrays_are_passed_over(tmp_path):
    path, H = tmp_path / "file", arrays()["H"]
    mat5(path, {"coefficients": H, "note": "drive 7"})
    plain = path.read_bytes()
    path.write_bytes(plain + matlab_object("site", "string") + matlab_object("when", "datetime"))
    assert_reads_as(path, {"H": H})
    path.write_bytes(plain + matlab_object("missing", "table"))
    with pytest.raises(InputError, match=r"missing in .* is a MATLAB object"):
        read_recording(path)


def test_a_variable_that_scipy_cannot_read_matters_only_if_needed(tmp_path):
    path, H = tmp_path / "file", arrays()["H"]
    scipy.io.savemat(path, {"log": np.ones((1, 7)), "H": H}, appendmat=False)
    wrong_size = path.read_bytes().replace(struct.pack("<ii", 1, 7), struct.pack("<ii", 1, 9), 1)
    path.write_bytes(wrong_size)
    assert_reads_as(path, {"H": H})
    with pytest.raises(InputError, match=r"log in .* cannot be read"):
        read_recording(path, {"H": "log"})


def test_an_npz_member_that_cannot_be_parsed_matters_only_if_needed(tmp_path):
    npz(tmp_path / "file", arrays())
    for name in ("log", "missing"):
        assert_reads_as(tmp_path / "file", arrays())
        with zipfile.ZipFile(tmp_path / "file", "a") as archive:
            archive.writestr(f"{name}.npy", b"not an array")
    with pytest.raises(InputError, match=r"missing in .* is damaged"):
        read_recording(tmp_path / "file")


@pytest.mark.parametrize("zipped", [True, False])
def test_torch_files_of_tensors(zipped, tmp_path):
    clean, path = arrays(), tmp_path / "file"
    pt(path, clean, _use_new_zipfile_serialization=zipped)
    assert_reads_as(path, clean)
    torch.save(list(torch.tensor(clean["H"].conj(), requires_grad=True).conj()), path)
    assert_reads_as(path, {"H": clean["H"]})
    torch.save({"H": torch.view_as_real(torch.tensor(clean["H"])).bfloat16()}, path)
    assert relative(read_recording(path).arrays["H"], clean["H"]) < 0.01
    torch.save(clean, path)
    with pytest.raises(InputError, match="pickled objects"):
        read_recording(path)


@pytest.mark.parametrize("place", [0, 2, 3])
def test_an_axis_of_real_and_imaginary_parts_must_be_named(place, tmp_path):
    clean, axes = arrays(1, rx=3), ["time", "rx", "pilot"]
    npz(tmp_path / "file", each(lambda v: np.stack([v[0].real, v[0].imag], place), clean))
    if place < 3:
        with pytest.raises(InputError, match="axis of length 2"):
            read_recording(tmp_path / "file")
    assert_reads_as(tmp_path / "file", clean, axes=[*axes[:place], "complex", *axes[place:]])


def test_a_real_channel_is_read_as_real_once_its_axes_are_named(tmp_path):
    H = arrays()["H"].real
    npz(tmp_path / "file", {"H": H})
    assert_reads_as(tmp_path / "file", {"H": H}, axes=["trial", "time", "rx", "tx"])


@pytest.mark.parametrize("names", [("reçu", "rx (1)"), ("I", "2025")])
def test_two_variables_are_joined_and_any_name_may_be_given(names, command, tmp_path):
    clean, (real, imaginary) = arrays(), names
    npz(
        tmp_path / "in",
        {real: clean["Y"].real, imaginary: clean["Y"].imag, f"{imaginary}é": clean["P"]},
    )
    command(
        "track",
        "input=in",
        "output=out.npz",
        f"keys.Y=[{real},{imaginary}]",
        f"keys.P={imaginary}é",
    )
    expected = load_tracker("unfolded")(clean["Y"], clean["P"]).channel
    assert relative(np.load(tmp_path / "out.npz")["H_hat"], expected) < 1e-6


@pytest.mark.parametrize("folder", ["2025", "007", "1e3", "2025-01-01", "no"])
def test_a_path_in_a_yaml_file_stays_as_written(folder, command, tmp_path):
    (tmp_path / "my.yaml").write_text(f"output_dir: {folder}\ntrials: 1\nmethods: [unfolded]\n")
    command("evaluate", "config=my.yaml", "data.blocks=2")
    assert (tmp_path / folder / "summary.json").exists()


def test_links_are_followed_and_a_broken_one_is_refused(tmp_path):
    clean, path = arrays() | {"missing": GAPS}, tmp_path / "file"
    hdf5(tmp_path / "other.h5", {"gaps": GAPS, "sent": clean["P"]})
    links = {
        "run/P": h5py.ExternalLink("other.h5", "/sent"),
        "run/missing": h5py.ExternalLink("other.h5", "/gaps"),
        "run/noise_var": h5py.SoftLink("/level"),
        "run/up": h5py.SoftLink("/"),
        "latest": h5py.SoftLink("/run"),
        "unrelated": h5py.SoftLink("/nowhere"),
    }
    hdf5(path, {"run/Y": clean["Y"], "run/H": clean["H"], "level": 0.1, **links})
    assert_reads_as(path, clean)
    hdf5(tmp_path / "other.h5", {"sent": clean["P"]})
    with pytest.raises(InputError, match=r"missing in .* is a link to /gaps in other.h5"):
        read_recording(path)


def test_a_virtual_data_set_needs_all_its_sources(tmp_path):
    H, layout = arrays()["H"], h5py.VirtualLayout((3, 4, 2, 8), np.complex64)
    for trial, values in enumerate(H):
        hdf5(tmp_path / f"{trial}.h5", {"part": values})
        layout[trial] = h5py.VirtualSource(f"{trial}.h5", "part", values.shape)
    with h5py.File(tmp_path / "file", "w") as root:
        root.create_virtual_dataset("H", layout)
    assert_reads_as(tmp_path / "file", {"H": H})
    for spoil in (lambda path: hdf5(path, {"other": 1}), lambda path: path.unlink()):
        spoil(tmp_path / "1.h5")
        with pytest.raises(InputError, match=r"source part in 1\.h5 is absent"):
            read_recording(tmp_path / "file")


def test_an_absent_compression_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "file", "w") as root:
        shape, unknown = (4, 3, 8), {"compression": 32015, "allow_unknown_filter": True}
        item = root.create_dataset("H", shape, np.complex64, chunks=shape, **unknown)
        item.id.write_direct_chunk((0, 0, 0), b"compressed")
    with pytest.raises(InputError, match=r"compression filter 32015.*HDF5_PLUGIN_PATH"):
        read_recording(tmp_path / "file")


@pytest.mark.parametrize(
    ("axes", "formula"),
    [
        ("sionna_rt", "uratpn->uanrt"),
        ("sionna", "uratpn->uanrt"),
        ("sionna_rt_ofdm", "uratnk->uaknrt"),
        ("sionna_ofdm", "uratnk->uaknrt"),
    ],
)
def test_ray_traced_channels_have_no_batch_axis(axes, formula, tmp_path):
    gains = normal(np.random.default_rng(0), 2, 4, 1, 8, 5, 6)
    np.save(tmp_path / "h.npy", gains)
    expected = np.einsum(formula, gains)
    assert_reads_as(
        tmp_path / "h.npy", {"H": expected.reshape(-1, *expected.shape[-3:])}, axes=axes
    )


@pytest.mark.parametrize("method", ["unfolded", "wideband"])
def test_missing_blocks_may_hold_nan_everywhere(method, command, refusal, tmp_path):
    clean = arrays() | {"noise_var": np.full((3, 4), 0.1)}
    holed = each(np.copy, clean) | {"noise_var": np.where(GAPS, np.nan, 0.1)}
    for key in "YPH":
        holed[key][GAPS] = np.nan
    expected = load_tracker(method)(**clean, missing=GAPS).channel
    ratios = np.linalg.norm(expected - clean["H"], axis=(2, 3)) / np.linalg.norm(
        clean["H"], axis=(2, 3)
    )
    arguments = "track", "input=in", "output=out.npz", f"method={method}"
    for extra, options in (({"missing": GAPS}, []), ({}, ["skip_nan=true"])):
        npz(tmp_path / "in", holed | extra)
        command(*arguments, *options)
        result = np.load(tmp_path / "out.npz")
        assert relative(result["H_hat"], expected) < 1e-6
        assert relative(result["tnrmse"], np.mean(ratios, 1, where=~GAPS)) < 1e-5
    assert "skip_nan=true" in refusal(*arguments)


def test_channels_alone_keep_their_missing_blocks(command, tmp_path):
    H = np.where(GAPS[..., None, None], np.nan, arrays()["H"])
    npz(tmp_path / "in", {"H": H, "missing": GAPS})
    command("track", "input=in", "output=out.npz", "method=sbl")
    np.testing.assert_array_equal(
        abs(np.load(tmp_path / "out.npz")["H_hat"]).max((2, 3)) < 1e-3, GAPS
    )
    batch = simulate(3, source="file", path=str(tmp_path / "in"), split=[0, 0, 1])
    np.testing.assert_array_equal(batch.missing, GAPS)
    np.testing.assert_allclose(
        batch.noise_var[:, 0], 8 * np.nanmean(abs(H) ** 2, (1, 2, 3)) / 10**1.5, 1e-5
    )


def test_a_file_that_may_not_be_read_is_not_called_damaged(tmp_path, monkeypatch):
    def forbidden(*_):
        raise PermissionError(13, "Permission denied")

    npz(tmp_path / "file", arrays())
    monkeypatch.setattr(type(tmp_path), "open", forbidden)
    with pytest.raises(InputError, match=r"cannot read .*: permission denied"):
        read_recording(tmp_path / "file")
