"""The build back end of the test sdists, so that they need nothing from a real index."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path


def prepare_metadata_for_build_wheel(metadata_directory, config_settings=None):
    name = Path("PKG-INFO").read_text().split("Name: ")[1].split()[0]
    info = Path(metadata_directory, f"{name}-1.0.dist-info")
    info.mkdir()
    shutil.copyfile("PKG-INFO", info / "METADATA")
    return info.name


def build_wheel(wheel_directory, config_settings=None, metadata_directory=None):
    subprocess.run([sys.executable, "build.py"], check=True)
    name = Path("PKG-INFO").read_text().split("Name: ")[1].split()[0]
    info, filename = f"{name}-1.0.dist-info", f"{name}-1.0-py3-none-any.whl"
    with zipfile.ZipFile(Path(wheel_directory, filename), "w") as wheel:
        for path in Path("package").iterdir():
            wheel.write(path, f"{name}/{path.name}")
        wheel.write("PKG-INFO", f"{info}/METADATA")
        tags = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        wheel.writestr(f"{info}/WHEEL", tags)
        paths = [*wheel.namelist(), f"{info}/RECORD"]
        wheel.writestr(f"{info}/RECORD", "".join(f"{path},,\n" for path in paths))
    return filename


def main():
    """Every test wheel has a command."""
