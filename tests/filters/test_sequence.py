import math
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchwiener as tw
from tests.conftest import slow
from tests.images import noise, noisy, photograph, rms
from torchwiener.filters.base.clips import in_windows
from torchwiener.filters.cascade.montage import Montage
from torchwiener.learn.clips import persisting
from torchwiener.noise.clips import estimate_clip_noise
from torchwiener.noise.shots import find_cuts
from torchwiener.ops.cpu_primitives.bands import Band
from torchwiener.stats.flow import CELL, flow_between_frames, trajectories

pytestmark = pytest.mark.usefixtures("no_grad")
SIGMA = 0.08


def pan(frames, height=48, width=64, speed=1, channels=1):
    scene = photograph(height, width + speed * frames, channels)[0]
    return torch.stack([scene[..., speed * t : speed * t + width] for t in range(frames)])


def gain(clean, restored, other):
    return 20 * torch.tensor(rms(other, clean) / rms(restored, clean)).log10()


@pytest.fixture(scope="module")
def video():
    return tw.SequenceCascade.pretrained("video")


@pytest.fixture(scope="module")
def alone():
    return tw.WienerCascade.pretrained("fast")


@given(
    frames=st.integers(1, 6),
    depth=st.integers(1, 4),
    stride=st.integers(1, 5),
    height=st.integers(1, 12),
    width=st.integers(1, 12),
)
def test_a_montage_gives_its_clip_back_under_any_weights(frames, depth, stride, height, width):
    clip = noise(2, frames, 3, height, width)
    montage = Montage(frames, height, width, min(depth, frames), stride, 9, 2)
    laid = montage.lay(clip)
    assert_close(montage.collect(laid, noise(*laid[:, :3].shape).exp()), clip)


@pytest.mark.parametrize("speed", [0, 3, 12])
def test_flow_finds_a_pan_under_noise(speed):
    clip = noisy(pan(4, 128, 160, speed), SIGMA)
    flow = flow_between_frames(clip.transpose(0, 1), torch.tensor([SIGMA**2]))
    moved = CELL * trajectories(flow, 2)[0, 1, :, :, 8:-8, 10:-10].flatten(2).median(2).values
    steps = torch.tensor([-1, -1, 0, 1, 2])  # frame 1 has one frame before it
    assert_close(moved, torch.stack([-speed * steps, 0 * steps], 1).float(), atol=1.5, rtol=0)


@pytest.mark.parametrize(
    ("preset", "channels"), [("video", 1), ("video", 3), ("video-fast", 3), ("volume", 1)]
)
def test_neighbours_beat_each_frame_alone(alone, preset, channels):
    clean = pan(7, channels=channels)
    clip, layer = noisy(clean, SIGMA), tw.SequenceCascade.pretrained(preset)
    for sigma in SIGMA, None:
        assert gain(clean, layer(clip, sigma), alone(clip, sigma)) > 1.5


def test_the_search_follows_fast_motion(video):
    clean = pan(6, 96, 128, speed=9)
    clip, fixed = noisy(clean, SIGMA), tw.SequenceCascade.pretrained("video")
    fixed.follows_motion = False
    assert gain(clean, video(clip, SIGMA), fixed(clip, SIGMA)) > 0.7


def test_one_frame_and_the_frames_beside_a_cut_lose_nothing(video, alone):
    clean = torch.cat([pan(4, 96, 96), 1 - pan(4, 96, 96).mT])
    clip = noisy(clean, SIGMA)
    restored, single = video(clip, SIGMA), alone(clip[3:5], SIGMA)
    assert gain(clean[3], restored[3], single[0]) > 0 < gain(clean[4], restored[4], single[1])
    assert gain(clean[3], video(clip[3:4], SIGMA)[0], single[0]) > -0.15


def test_a_flash_survives_and_stays_in_its_frame(video, alone):
    clean, spots = pan(7, speed=0), torch.zeros(48, 64, dtype=torch.bool)
    spots[8:, 8:].unfold(0, 3, 16).unfold(1, 3, 16).fill_(True)
    clip = noisy(clean, SIGMA)
    clip[3] += 5 * SIGMA * spots
    kept = (video(clip, SIGMA) - clean)[:, 0, spots].mean(1) / (5 * SIGMA)
    assert kept[3] > (alone(clip[3], SIGMA) - clean[3])[0, spots].mean() / (5 * SIGMA) > 0.75
    assert kept[[2, 4]].abs().max() < 0.08


@pytest.mark.parametrize("persistence", [0.0, 0.7])
def test_noise_that_repeats_is_recognised(persistence):
    clip = pan(6, 96, 96, speed=0) + SIGMA * persisting(noise(6, 1, 96, 96), persistence)
    clip[:, :, :32] = 0  # a bar repeats exactly, and is no noise
    assert float(estimate_clip_noise(clip[None]).persistence) == pytest.approx(persistence, abs=0.1)


def test_it_pays_to_know_that_noise_repeats(video, alone):
    clean = pan(7, speed=0)
    clip = clean + SIGMA * persisting(noise(*clean.shape), 0.85)
    restored = video(clip, SIGMA, persistence=0.85)
    assert gain(clean, restored, video(clip, SIGMA)) > 1
    assert gain(clean, restored, alone(clip, SIGMA)) > 0


def test_each_shot_has_its_own_noise(video):
    clean = torch.cat([pan(4, 64, 64), 1 - pan(4, 64, 64).mT])
    levels = torch.tensor([0.02] * 4 + [0.1] * 4).reshape(8, 1, 1, 1)
    clip = noisy(clean, levels)
    blind, given = video(clip), video(clip, levels)
    assert min(gain(clean[s], blind[s], given[s]) for s in (slice(4), slice(4, 8))) > -0.5


@pytest.mark.parametrize(
    ("levels", "cuts"),
    [
        ([11, 7.5, 10, 8, 11, 4.7, 7, 4.5], []),  # as in H.264 at crf 23
        ([11, 11, 11, 11, 11, 4.7, 4.7, 4.7], [5]),
        ([11, 4.7], [1]),
        ([16, 4, 16, 4], [1, 2, 3]),
    ],
)
def test_a_jump_of_the_level_is_a_cut_unless_the_level_swings_anyway(levels, cuts):
    levels = torch.tensor(levels).reshape(-1, 1, 1, 1) / 100
    clip = noisy(pan(len(levels), 64, 64, speed=0), levels)
    assert find_cuts([tw.estimate_noise(frame) for frame in clip]) == cuts


def test_both_backends_agree(video):
    clip, portable = (
        noisy(pan(4, 20, 24, channels=3), SIGMA),
        tw.SequenceCascade.pretrained("video", backend="portable"),
    )
    assert rms(portable(clip, SIGMA), video(clip, SIGMA)) < 0.02 * SIGMA


def test_bands_hold_the_matches_that_follow_motion_up_and_down(video, monkeypatch):
    clip = noisy(pan(4, 64, 192, speed=6), SIGMA).mT
    in_bands = video(clip, SIGMA)

    def whole(matches, grid, groups_each):
        return [Band(0, slice(None), slice(None), slice(0, math.prod(grid.padded_shape)))]

    monkeypatch.setattr("torchwiener.ops.cascade_stage.cpu.bands", whole)
    assert rms(in_bands, video(clip, SIGMA)) < 0.002 * SIGMA


def test_a_dead_pixel_is_repaired_from_the_frames_around_it(video):
    clean, valid = pan(5, speed=0), noise(5, 1, 48, 64, seed=1) < 1.5
    restored = video(noisy(clean, 0.02).where(valid, torch.nan), 0.02, mask=valid)
    assert rms(restored[~valid], clean[~valid]) < 0.03


@given(count=st.integers(0, 30), overlap=st.integers(1, 4))
def test_windows_give_every_frame_once_and_in_order(count, overlap):
    frames = list(torch.arange(float(count)))
    assert list(in_windows(list, frames, 3 * overlap, overlap)) == frames


def test_a_stream_is_as_good_as_the_whole_clip_and_holds_one_window(video):
    clean = pan(45, 24, 32)
    clip, results = noisy(clean, SIGMA), []
    given_out = []

    def frames():
        for frame in clip:
            given_out.append(frame)
            assert len(given_out) - len(results) <= 20
            yield frame

    for frame in video.stream(frames(), SIGMA):
        results.append(frame)
    assert gain(clean, torch.stack(results), video(clip, SIGMA)) > -0.15
    assert_close(tw.tiling.restore(video, clip, SIGMA), torch.stack(results))


def test_windows_let_go_of_their_frames():
    alive = []

    def frames():
        for _ in range(40):
            alive.append(weakref.ref(frame := torch.zeros(1)))
            yield frame

    for _ in in_windows(lambda window: torch.stack(window).unbind(), frames(), 10, 2):
        assert sum(frame() is not None for frame in alive) <= 10


@pytest.mark.parametrize("sigma", [pytest.param(SIGMA, marks=slow), None])
def test_tiles_and_chunks_are_as_good_as_the_whole(sigma):
    da = pytest.importorskip("dask.array")
    layer, clean = tw.SequenceCascade.pretrained("volume"), pan(38, 40, 150)
    volume = noisy(clean, SIGMA)
    whole, steps = layer(volume, sigma), []
    tiled = tw.tiling.restore(
        layer, volume, sigma, tile_size=80, progress=lambda *a: steps.append(a)
    )
    lazy = tw.tiling.restore_chunked(layer, da.from_array(volume.numpy(), 17), sigma, tile_size=80)
    assert steps == [(done, 4) for done in range(5)]
    for result in tiled, torch.from_numpy(lazy.compute(scheduler="synchronous")):
        assert gain(clean, result, whole) > -0.15


def test_a_series_of_volumes_is_restored_volume_by_volume():
    layer, series = (
        tw.SequenceCascade.pretrained("volume"),
        (100 + 9 * noise(2, 5, 1, 16, 16)).byte(),
    )
    restored = tw.tiling.restore_chunked(layer, series.numpy(), 9).compute(scheduler="synchronous")
    assert_close(torch.from_numpy(restored[1]), layer(series[1].float(), 9).round().byte())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(noise(3, 8, 8)), r"clip\[:, None\]"),
        (lambda layer: layer(noise(3, 1, 8, 8), 0.1, persistence=1), "from 0 to 0.9"),
        (lambda layer: layer(noise(3, 1, 8, 8), torch.ones(3)), r"\(T, 1, 1, 1\)"),
        (lambda layer: list(layer.stream([noise(8, 8), noise(8, 9)], 0.1)), "must be alike"),
        (lambda layer: tw.tiling.restore_chunked(layer, noise(3, 8, 8).numpy()), "channel axis"),
        (lambda layer: tw.SequenceCascade([[5, 7, 6, 3]]), "stride, depth"),
        (lambda layer: layer.pretrained("fast"), "presets are"),
    ],
)
def test_mistakes_are_named(video, call, message):
    with pytest.raises(ValueError, match=message):
        call(video)


def test_a_texture_that_lasts_is_not_counted_as_noise():
    def grain(frames, seed):
        white = noise(frames, 1, 97, 97, seed=seed)
        return 2 * torch.nn.functional.avg_pool2d(white, 2, 1)

    clip = 0.5 + SIGMA * (grain(1, 0) + grain(6, 1))  # in one frame, nothing tells the two apart
    levels = [found.sigma.mean() / SIGMA for found in estimate_clip_noise(clip[None]).frames[0]]
    assert tw.estimate_noise(clip[0]).sigma.mean() > 1.3 * SIGMA
    assert 0.9 < min(levels) <= max(levels) < 1.15
