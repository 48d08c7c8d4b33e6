"""File systems on loop devices, mounted inside the private world."""

import subprocess

from tests.support.namespaces import unmount

# The smallest image that each will format. The files are sparse.
SIZES = {"ext4": 32 << 20, "btrfs": 128 << 20}


def new_disk(world, kind="ext4"):
    image, directory = world.directory() / "image", world.directory()
    with open(image, "wb") as sparse:
        sparse.truncate(SIZES[kind])
    subprocess.run([f"mkfs.{kind}", "-q", image], check=True, capture_output=True)
    subprocess.run(["mount", "-t", kind, "-o", "loop", image, directory], check=True)
    world.cleanup.callback(unmount, directory)
    return directory
