import os
import platform

import pytest

from tests.vm import image
from tests.vm.guest import booted


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    if platform.machine() != "x86_64":
        pytest.skip("the guest is built in a chroot, so this machine must be x86-64 as it is")
    assert os.geteuid() == 0, "debootstrap and network namespaces need root"
    directory = tmp_path_factory.mktemp("vm")
    built = image.build(directory)
    try:
        with booted(built, directory) as running:
            yield running
    finally:
        built.disk.unlink()
