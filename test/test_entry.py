"""The processes that the package starts."""

import subprocess

from ppf_slam_ros.entry import command


def test_a_child_imports_nothing_from_the_current_folder(tmp_path):
    for name in ("signal", "argparse", "ppf_slam_ros"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file of the user was run')")
    result = subprocess.run([*command("main", "cli"), "--help"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert "usage" in result.stdout
