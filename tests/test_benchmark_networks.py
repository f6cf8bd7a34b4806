"""The comparison with networks is fair in the ways that the guide says. No test reads a clock."""

import itertools
import math
from functools import partial

import pytest
import torch

from benchmarks import publishing
from benchmarks.networks import maps, models, pairs, sensor
from benchmarks.networks.__main__ import GUIDE, main
from benchmarks.networks.examples import Example
from benchmarks.networks.training import Contender, Course, best_rate, mean_psnr

TINY = Contender(partial(models.CNN, 4, 2), 0.03)


def ticking(seconds: float) -> Course:
    """A course on which each step takes one second."""
    course = maps.course(None, seconds, seed=0)
    course.clock = itertools.count().__next__
    return course


def test_a_fit_spends_its_budget_and_learns():
    course = ticking(20)
    fit = course.fit(TINY, TINY.rate, course.seconds, looks=1)
    assert fit.steps == 20
    assert fit.psnr > mean_psnr(TINY.build(), course.validation) + 0.3


def test_a_finished_fit_is_read_back(tmp_path):
    course = ticking(6)
    first = course.fitted(TINY, tmp_path / "fit.pt")
    course.draw = None
    torch.testing.assert_close(
        course.fitted(TINY, tmp_path / "fit.pt").state_dict(), first.state_dict()
    )


@pytest.mark.parametrize("peak", [1 / 27, 1, 9])
def test_the_search_finds_a_rate_far_from_its_start(peak):
    assert best_rate(lambda rate: -abs(math.log(rate / peak)), 1) == pytest.approx(peak)


def test_no_crop_holds_a_pixel_that_validates():
    columns = torch.arange(100.0).expand(1, 1, 70, 100)
    course = pairs.course([Example(columns, columns, columns, torch.ones(1, 1, 4, 4))], 1, 0)
    generator = torch.Generator().manual_seed(0)
    furthest = max(course.draw(generator).clean.max() for _ in range(50))
    assert furthest + 1 == course.validation[0].clean.min()


@pytest.mark.parametrize("build", [models.CNN, models.PredictedMaps])
def test_the_networks_follow_the_noise_level_as_the_layer_does(build):
    model, generator = build(), torch.Generator().manual_seed(0)
    noisy = torch.rand(1, 1, 24, 24, generator=generator)
    torch.nn.init.constant_(model.body[-1].weight, 0.01)
    sigma = noisy.new_full((1, 1, 1, 1), 0.1)
    assert not torch.allclose(model(noisy, sigma), model(noisy, 2 * sigma), atol=1e-3)
    doubled = model(2 * noisy - 0.5, 2 * sigma)
    torch.testing.assert_close(doubled, 2 * model(noisy, sigma) - 0.5)


def test_the_sensor_has_the_noise_that_the_guide_states():
    scene = torch.full((1, 1, 400, 400), 0.5)
    electrons = 60 * (sensor.expose(scene, torch.Generator().manual_seed(0)) - scene)
    variance = (30 + 2**2) * (0.7**2 + 0.3**2) + 0.8**2
    assert electrons.var().item() == pytest.approx(variance, rel=0.02)
    assert electrons.mean(3).var().item() == pytest.approx(34 / 400 + 0.8**2, rel=0.2)


def test_the_tables_of_the_guide_are_those_of_the_published_results():
    text = GUIDE.read_text()
    assert publishing.with_tables(text, publishing.published()) == text
    for name in "maps", "pairs":
        saved = publishing.published()
        saved[f"figures/networks.{name}"][0]["value"] += 1
        assert publishing.with_tables(text, saved) != text


def test_a_run_without_the_data_is_not_published(capsys):
    with pytest.raises(SystemExit):
        main(["--publish"])
    assert "--publish needs --data" in capsys.readouterr().err
