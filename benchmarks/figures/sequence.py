"""SequenceCascade on video and on a volume, beside the fast cascade on each frame alone."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import skimage.data
import torch
from PIL import Image
from torch import Tensor

import torchwiener as tw
from benchmarks.command import peak_megabytes
from benchmarks.figures import Bench, Figure, quality, speed
from benchmarks.v_bm3d import v_bm3d

_SIGMA = 20.0
# Grey, sigma 20: vapoursynth-bm3dcpu 2.17 at radius 3, step 3, and the best of three sigmas.
_V_BM3D = {"calendar": 28.16, "tennis": 28.87, "walk": 30.89}


def _clips(bench: Bench, mode: str = "L") -> dict[str, Tensor]:
    """``(T, C, H, W)``; without data, two pans over stills."""
    if bench.data is None:
        stills = {name: getattr(skimage.data, name)() for name in ("astronaut", "coffee")}
        frames = {
            name: [Image.fromarray(still[60:156, 150 + t : 278 + t]) for t in range(12)]
            for name, still in stills.items()
        }
    else:
        folders = sorted((bench.data / "video" / "report").iterdir())
        frames = {f.name: [*map(Image.open, sorted(f.glob("*.png")))] for f in folders}
    return {
        name: torch.from_numpy(np.stack([np.atleast_3d(x.convert(mode)) for x in images]))
        .movedim(-1, 1)
        .float()
        for name, images in frames.items()
    }


def _noisy(clean: Tensor, sigma: float, seed: int) -> Tensor:
    noise = np.random.default_rng(seed).standard_normal(clean.movedim(1, -1).shape)
    return clean + sigma * torch.from_numpy(noise).movedim(-1, 1).float()


def _psnrs(restored: Tensor, clean: Tensor) -> Tensor:
    return tw.metrics.psnr(restored.clamp(0, 255), clean, 255)


@torch.no_grad()
def _together(bench: Bench, clip: Tensor, sigma: float | None, preset: str = "video") -> Tensor:
    """In windows, as the command line does it."""
    return tw.tiling.restore(tw.SequenceCascade.pretrained(preset).to(bench.device), clip, sigma)


@torch.no_grad()
def _alone(bench: Bench, clip: Tensor, sigma: float | None) -> Tensor:
    layer = tw.WienerCascade.pretrained("fast").to(bench.device)
    return torch.stack([layer(frame.to(bench.device), sigma).cpu() for frame in clip])


@quality
def video(bench: Bench) -> Iterator[Figure]:
    for kind, mode, sigma in (
        ("grey", "L", 10),
        ("grey", "L", 20),
        ("grey", "L", 40),
        ("colour", "RGB", 20),
    ):
        ours, alone, judged = [], [], (mode, sigma) == ("L", _SIGMA)
        for seed, (name, clean) in enumerate(_clips(bench, mode).items()):
            noisy = _noisy(clean, sigma, seed)
            ours.append(float(_psnrs(_together(bench, noisy, sigma), clean).mean()))
            alone.append(float(_psnrs(_alone(bench, noisy, sigma), clean).mean()))
            if judged:
                yield Figure(f"{name}, grey, sigma 20", ours[-1], at_least=_V_BM3D.get(name))
        yield Figure(f"{kind}, sigma {sigma}", fmean(ours), at_least=30.5 if judged else None)
        yield Figure(f"{kind}, sigma {sigma}, each frame alone", fmean(alone))


@quality
def video_fast(bench: Bench) -> Iterator[Figure]:
    for kind, mode, least in ("grey", "L", 30.3), ("colour", "RGB", None):
        scores = [
            _psnrs(_together(bench, _noisy(clean, _SIGMA, seed), _SIGMA, "video-fast"), clean)
            for seed, clean in enumerate(_clips(bench, mode).values())
        ]
        mean = fmean(float(each.mean()) for each in scores)
        yield Figure(f"cascade-video-fast, {kind}, sigma 20", mean, at_least=least)


@quality
def edges(bench: Bench) -> Iterator[Figure]:
    """Where the neighbours are of no help, they must do no harm."""
    clips = list(_clips(bench).values())
    at_cuts, single = [], []
    for seed, (first, second) in enumerate(zip(clips, clips[1:] + clips[:1], strict=True)):
        clean = torch.cat([first[-6:], second[:6]])
        noisy = _noisy(clean, _SIGMA, seed)
        alone = _psnrs(_alone(bench, noisy[5:7], _SIGMA), clean[5:7])
        at_cuts += (_psnrs(_together(bench, noisy, _SIGMA), clean)[5:7] - alone).tolist()
        single.append(float(_psnrs(_together(bench, noisy[6:7], _SIGMA), clean[6:7]) - alone[1]))
    yield Figure("a frame beside a cut, least lead over it alone", min(at_cuts), at_least=-0.1)
    yield Figure("a clip of one frame, least lead", min(single), at_least=-0.1)

    for side in 1, 3, 5:
        kept = [_spots_kept(bench, clip[:9], side, seed) for seed, clip in enumerate(clips)]
        ours, alone = (100 * fmean(each) for each in zip(*kept, strict=True))
        name = f"a spot of {side} x {side} and five sigma, in one frame"
        yield Figure(f"{name}: kept by the fast cascade", alone, "%")
        yield Figure(f"{name}: kept", ours, "%", at_least=alone)

    still = _noisy(clips[0][:1, :, :128, :128].expand(44, -1, -1, -1), _SIGMA, 0)
    for name, restore in ("", _together), (", each frame alone", _alone):
        changes = restore(bench, still, _SIGMA).diff(dim=0).square().mean((1, 2, 3)).sqrt()
        yield Figure(
            f"a still scene, largest change between frames{name}", float(changes.max()), "levels"
        )


def _spots_kept(bench: Bench, clean: Tensor, side: int, seed: int) -> tuple[float, float]:
    """The share of the spots' height that is left, with the neighbours and without."""
    spots, middle = torch.zeros(clean.shape[2:], dtype=torch.bool), len(clean) // 2
    spots[16:-16, 16:-16].unfold(0, side, 37).unfold(1, side, 37).fill_(True)
    noisy = _noisy(clean, _SIGMA, seed)
    noisy[middle] += 5 * _SIGMA * spots
    results = _together(bench, noisy, _SIGMA)[middle], _alone(bench, noisy[[middle]], _SIGMA)[0]
    ours, alone = (float((x - clean[middle])[:, spots].mean()) / (5 * _SIGMA) for x in results)
    return ours, alone


@quality
def coded(bench: Bench) -> Iterator[Figure]:
    clips = [clip[:16, :, :192, :256] for clip in _clips(bench, "RGB").values()]
    for crf in 15, 23:
        scores = []
        for seed, clean in enumerate(clips):
            noisy = _through_h264(_noisy(clean, 15, seed), crf)
            results = [noisy, _alone(bench, noisy, None), _together(bench, noisy, None)]
            results += [_together(bench, noisy, sigma) for sigma in (7.0, 10.0, 14.0, 20.0)]
            given, alone, blind, *best = (float(_psnrs(x, clean).mean()) for x in results)
            scores.append((given, alone, blind, max(best)))
        given, alone, blind, best = map(fmean, zip(*scores, strict=True))
        name = f"colour, sigma 15, then H.264 at crf {crf}"
        yield Figure(f"{name}: as decoded", given)
        yield Figure(f"{name}: each frame alone, blind", alone)
        yield Figure(f"{name}: the best sigma for each clip", best)
        yield Figure(f"{name}: blind", blind, at_least=best - 1)


def _through_h264(clip: Tensor, crf: int) -> Tensor:
    import av

    pixels = clip.round().clamp(0, 255).byte().movedim(1, -1).contiguous().numpy()
    options = {"crf": str(crf), "threads": "1", "x264-params": "cpu-independent=1"}
    with tempfile.TemporaryFile() as file:
        with av.open(file, "w", "mp4") as container:
            size = {"width": clip.shape[3], "height": clip.shape[2]}
            stream = container.add_stream("libx264", 25, options, **size)
            for frame in pixels:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
            container.mux(stream.encode())
        file.seek(0)
        with av.open(file, "r") as container:
            frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    return torch.from_numpy(np.stack(frames)).movedim(-1, 1).float()


@speed
def volume(bench: Bench) -> Iterator[Figure]:
    import bm4d

    if bench.data is None:
        clean = next(iter(_clips(bench).values()))[:, :, :48, :48]
    else:
        clean = tw.io.read(bench.data / "volumes" / "report" / "brainweb-t1.tif").tensor()
    sigma = 0.11 * 255
    noisy = _noisy(clean, sigma, 0)

    def psnr(restored: Tensor) -> float:
        return float(_psnrs(restored.flatten(0, 2), clean.flatten(0, 2)))

    started = time.perf_counter()
    peer = torch.from_numpy(bm4d.bm4d(noisy[:, 0].numpy(), sigma)).float().unsqueeze(1)
    peer_seconds = time.perf_counter() - started
    seconds = bench.time(lambda: _together(bench, noisy, sigma, "volume"))
    yield Figure("each slice alone", psnr(_alone(bench, noisy, sigma)))
    yield Figure("bm4d", psnr(peer))
    ours = psnr(_together(bench, noisy, sigma, "volume"))
    yield Figure("cascade-volume", ours, at_least=psnr(peer) + 0.5)
    yield Figure("cascade-volume, blind", psnr(_together(bench, noisy, None, "volume")))
    yield Figure("cascade-volume, time", seconds, "s")
    yield Figure("cascade-volume against bm4d", peer_seconds / seconds, "x", at_least=10)


@speed
def cost(bench: Bench) -> Iterator[Figure]:
    for kind, mode in ("grey", "L"), ("colour", "RGB"):
        # Long enough for three windows, which repeat some work.
        clip = _noisy(torch.cat(list(_clips(bench, mode).values()))[:52], _SIGMA, 0)
        ours, alone = bench.time_in_turns(
            lambda clip=clip: _together(bench, clip, _SIGMA),
            lambda clip=clip: _alone(bench, clip, _SIGMA),
        )
        name = f"{clip.shape[3]} x {clip.shape[2]}, {kind}"
        yield Figure(name, len(clip) / ours, "frames/s")
        yield Figure(f"{name}, time over each frame alone", ours / alone, "x", at_most=3)


@speed
def rates(bench: Bench) -> Iterator[Figure]:
    clean = next(iter(_clips(bench).values()))[:12]
    clip, presets = _noisy(clean, _SIGMA, 0), ("video", "video-fast")
    usual, fast = bench.time_in_turns(
        *(partial(_together, bench, clip, _SIGMA, p) for p in presets)
    )
    yield Figure("cascade-video-fast's speed over cascade-video's", usual / fast, "x", at_least=3)
    height, width = (1080, 1920) if bench.data else (108, 192)
    clip = _noisy(clean.repeat(1, 1, 5, 6)[..., :height, :width], _SIGMA, 0)
    calls: dict[str, Callable[[], object]] = {
        f"cascade-{preset}": partial(_together, bench, clip, _SIGMA, preset) for preset in presets
    }
    if not bench.leaves_out("avx2-bm3d"):
        calls["AVX2 V-BM3D"] = partial(v_bm3d, clip[:, 0].numpy(), _SIGMA, torch.get_num_threads())
    for name, call in calls.items():
        started = time.perf_counter()  # once is enough: it is warm, and long
        call()
        rate = len(clip) / (time.perf_counter() - started)
        yield Figure(f"{width} x {height}, grey, {name}", rate, "frames/s")


@speed
def memory(bench: Bench) -> Iterator[Figure]:
    counts, peaks = (20, 200) if bench.data else (20, 40), []
    clip = next(iter(_clips(bench, "RGB").values()))
    for count in counts:
        noisy = (_noisy(clip[[n % len(clip)]], 15, n).round().clamp(0, 255) for n in range(count))
        with tempfile.TemporaryDirectory() as folder:
            # A codec without look-ahead, whose buffers would fill only in the longer clip.
            paths = [str(Path(folder, name)) for name in ("in.mkv", "out.mkv")]
            tw.io.write_video(paths[0], (tw.io.Picture(x.byte().numpy()) for x in noisy))
            peaks.append(peak_megabytes(["denoise", *paths, "--device", str(bench.device)]))
    yield Figure(f"The default command's peak, {counts[0]} frames", peaks[0], "MB")
    name = f"Its growth to {counts[1]} frames"
    yield Figure(name, 100 * (peaks[1] / peaks[0] - 1), "%", at_most=10)
