import pytest

import jaxsiac as js
from jaxsiac.support import memory


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "4000", "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": "4000"}),
        ("0::/docker/outside", {"memory.max": "4000"}),
    ],
)
def test_the_memory_limit_of_a_job_or_container(tmp_path, listing, files):
    for name, text in (files | {"listing": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.cgroup_limits(tmp_path / "listing", tmp_path) == [4000]


def test_huge_kernels_and_quadratures_are_refused():
    with pytest.raises(ValueError, match="limit of 1024.*Lower the scale"):
        js.SIAC(scale=1e9)
    with pytest.raises(ValueError, match="quadrature.*to 128"):
        js.ModalDG(js.Mesh([(0, 1)], [4]), 3, quadrature=10**6)
