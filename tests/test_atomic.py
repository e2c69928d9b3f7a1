import os

import pytest

import distglasso as dg
from distglasso._atomic import check_target, replacing


def write(path, kind, text):
    if kind == "store":
        path.mkdir()
        path = path / "zarr.json"
    path.write_text(text)


def read(path):
    return (path / "zarr.json" if path.is_dir() else path).read_text()


@pytest.mark.parametrize("old", ["file", "store"])
@pytest.mark.parametrize("new", ["file", "store"])
def test_output_changes_only_on_request_and_on_success(tmp_path, old, new):
    target = tmp_path / "replaced"
    write(target, old, "old")
    with pytest.raises(dg.InputError, match="--overwrite"), replacing(target, False):
        pass
    with pytest.raises(KeyboardInterrupt), replacing(target, True) as draft:
        write(draft, new, "half")
        raise KeyboardInterrupt
    assert read(target) == "old"
    with replacing(target, True) as draft:
        write(draft, new, "new")
        assert read(target) == "old"
    assert read(target) == "new"
    assert os.listdir(tmp_path) == ["replaced"]


def test_an_ordinary_folder_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(dg.InputError, match="not a Zarr store"), replacing(tmp_path, True):
        pass
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_an_output_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(dg.InputError, match="exists"), replacing(tmp_path / "out") as draft:
        draft.write_text("mine")
        (tmp_path / "out").write_text("theirs")
    assert read(tmp_path / "out") == "theirs"


def test_a_link_keeps_pointing_at_the_output(tmp_path):
    write(tmp_path / "real", "store", "old")
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link", True) as draft:
        write(draft, "store", "new")
    assert (tmp_path / "link").is_symlink()
    assert read(tmp_path / "real") == "new"


def test_output_has_the_usual_permissions(tmp_path):
    write(tmp_path / "plain", "store", "")
    with replacing(tmp_path / "ours") as draft:
        write(draft, "store", "")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent/out", "no folder"),
        ("pipe", "not a regular file"),
        ("x" * 300, "Cannot write"),
        ("memory://out", "local path"),
        ("", "local path"),
    ],
)
def test_unusable_targets(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("pipe")
    with pytest.raises(dg.InputError, match=message):
        check_target(name, True)
    assert os.listdir() == ["pipe"]
