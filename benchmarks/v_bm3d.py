"""The AVX2 V-BM3D of vapoursynth-bm3dcpu, from the extra bench-avx2."""

from typing import Any

import numpy as np


def v_bm3d(clip: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    """``(T, H, W)`` in 0-255, in two passes at radius 3 and step 3. It needs a raised sigma."""
    import vapoursynth

    core, (count, height, width) = vapoursynth.core, clip.shape
    core.num_threads = threads

    def filled(n: int, f: Any) -> Any:
        frame = f.copy()
        np.copyto(np.asarray(frame[0]), clip[n] / 255)
        return frame

    blank = core.std.BlankClip(None, width, height, vapoursynth.GRAYS, count)
    noisy = core.std.ModifyFrame(blank, blank, filled)
    settings = {"sigma": 1.4 * sigma, "block_step": 3, "radius": 3}
    restored = core.bm3dcpu.BM3Dv2(noisy, core.bm3dcpu.BM3Dv2(noisy, **settings), **settings)
    return 255 * np.stack([np.array(frame[0]) for frame in restored.frames()])
