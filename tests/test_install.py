"""Installed outside the checkout, from a wheel and from a git URL. Dependencies are those of this environment."""

import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support.paths import ROOT, program

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The package's files as each route installs them."""
    folder, git = tmp_path_factory.mktemp("install"), program("git")
    source = folder / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "out", "build")
    )
    run(git, "init", "-q", folder=source)
    run(git, "add", ".", folder=source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    run(git, *identity, "commit", "-qm", "All", folder=source)
    run(*PIP, "wheel", *OFFLINE, "-w", "dist", source, folder=folder)
    for route, requirement in (("wheel", *folder.glob("dist/*.whl")), ("git", f"git+{source.as_uri()}")):
        run(*PIP, "install", *OFFLINE, "--no-compile", "--target", route, requirement, folder=folder)
    shutil.rmtree(source)
    return folder


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_both_routes_install_the_same_files_under_one_name(installed):
    assert files(installed / "wheel" / "feederflex") == files(installed / "git" / "feederflex")
    assert {path.name.split("-")[0] for path in (installed / "wheel").iterdir()} == {"bin", "feederflex"}


def test_the_installed_demo_runs(installed, tmp_path):
    venv.create(tmp_path / "venv", symlinks=True)
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    # A folder added this way does not have its own .pth files read, so the checkout stays out of sight.
    (packages / "paths.pth").write_text(f"{installed / 'wheel'}\n{sysconfig.get_path('purelib')}\n")
    python = tmp_path / "venv" / "bin" / "python"
    assert str(installed) in run(
        python, "-B", "-c", "import feederflex.cli as c; print(c.__file__)", folder=tmp_path
    )
    assert "report.html" in run(
        python, "-B", installed / "wheel" / "bin" / "feederflex", "demo", folder=tmp_path
    )
    assert next(tmp_path.glob("out/**/report.html")).stat().st_size > 100_000
