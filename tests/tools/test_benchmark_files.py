"""The benchmark of files does the work that it times. Nothing here depends on speed."""

from tools.benchmark import files


def test_a_folder_is_copied_and_transferred_whole(tmp_path):
    source = files.make_files(tmp_path / "data", 3, 100_000)
    assert files.copy(source) > 0
    assert files.transfer(source, ["--pack"]) > 0
