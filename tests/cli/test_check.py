import pytest

from torchwiener.cli import backends


@pytest.fixture(autouse=True)
def one_method_without_triton(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(backends, "METHODS", ("cawf",))


def test_it_reports_versions_agreement_and_the_choice(cli):
    status, out, _ = cli("check --size 24")
    (fused,) = (line.split() for line in out.splitlines() if line.split()[:2] == ["cawf", "fused"])
    assert (status, float(fused[3]) < 0.02) == (0, True)
    assert "numba 0." in out
    assert "\n\n24 x 24 " in out
    assert "In use: fused" in out


@pytest.mark.parametrize(("scale", "said"), [(1.5, "too far"), (None, "failed: ")])
def test_a_backend_that_is_wrong_or_broken_fails_the_check(cli, monkeypatch, scale, said):
    from torchwiener.ops import cawf

    def run_scaled(*args, operator=cawf._cpu_operator):
        sums = operator(*args)
        sums[:, 0] *= scale
        return sums

    monkeypatch.setattr(cawf, "_cpu_operator", run_scaled)
    status, out, _ = cli("check --size 24")
    assert (status, said in out) == (1, True)


def test_a_training_step_is_timed_and_its_gradient_compared(cli, monkeypatch):
    monkeypatch.setattr(backends, "trains", lambda device: True)
    status, out, _ = cli("check --size 12")
    fused = out.partition("training step")[2].splitlines()[2].split()
    assert (status, fused[:2], float(fused[3].rstrip("%")) < 3) == (0, ["cawf", "fused"], True)


def test_a_missing_device_is_named(cli):
    assert "not available" in cli("check --device cuda:99").err
