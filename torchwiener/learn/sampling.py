"""Draw examples. Each follows from its own seed, so any process can draw any of them again."""

import inspect
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from torchwiener.filters.layer import Layer, clip_radius, psf_of, takes_spectrum
from torchwiener.learn import clips, degradations
from torchwiener.learn.blurs import fixed_psf
from torchwiener.learn.images import Scene, load_scenes, split, stable_hash
from torchwiener.learn.parameters import learnable
from torchwiener.learn.plug_and_play import Problem, draw_problem
from torchwiener.learn.settings import Settings, Source
from torchwiener.learn.white_noise import require_white_noise
from torchwiener.noise.estimate import estimate_noise
from torchwiener.noise.model import Noise
from torchwiener.noise.resolve import resolve_noise
from torchwiener.noise.white import estimate_sigma
from torchwiener.simulate.draws import below, chance, log_uniform, uniform, use_private_generator

Flip = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Batch:
    """Examples of one shape. Images are ``(B, C, H, W)``, or clips ``(B, T, C, H, W)``."""

    noisy: Tensor
    target: Tensor  # the clean image; without one, white noise of unit variance to probe with
    known: dict[str, Tensor]  # what the layer is given: sigma or spectrum, and psf
    supervised: bool
    border: int
    # Under the noise model the layer is shown known["image"], and these finish its results.
    finishes: tuple[Callable[[Tensor], Tensor], ...] = ()
    # In plug-and-play, `noisy` is the first estimate of this problem's solution.
    problem: Problem | None = None
    iterations: int = 0

    def to(self, device: torch.device, dtype: torch.dtype) -> "Batch":
        return replace(
            self,
            noisy=self.noisy.to(device, dtype),
            target=self.target.to(device, dtype),
            known={name: value.to(device, dtype) for name, value in self.known.items()},
            problem=self.problem and Problem(*(part.to(device, dtype) for part in self.problem)),
        )


class Sampler:
    """The training and validation examples of a mixture of sources."""

    def __init__(self, settings: Settings, layer: nn.Module) -> None:
        self.training = settings.training
        self.sources = [_suited(source, layer) for source in settings.data]
        self.weights = torch.tensor([source.weight for source in self.sources])
        self.weights /= self.weights.sum()
        # A layer that learns its PSF must not be handed the true one.
        self._hides_psf = _learns_psf(layer)
        self._learned_from, self._held_out = [], []
        self._layer, self._noises = layer, dict[int, list[Noise]]()
        loaded: dict[object, list[Scene]] = {}
        for source in self.sources:
            key = tuple(x if isinstance(x, str) else id(x) for x in (source.clean, source.noisy))
            key += (bool(source.frames),)
            if key not in loaded:
                loaded[key] = load_scenes(source.clean, source.noisy, clips=bool(source.frames))
            if source.clean is None:
                require_white_noise(loaded[key])
            scenes = [_with_sigma(scene, source, layer) for scene in loaded[key]]
            kept, held = split(
                scenes, self.training.validation_fraction, self.training.validation_seed
            )
            _require_usable(kept + held, source)
            self._learned_from.append(kept)
            self._held_out.append(held)

    def training_example(self, step: int, index: int) -> Batch:
        with use_private_generator(stable_hash("training", self.training.seed, step, index)):
            which = int(torch.multinomial(self.weights, 1))
            source, scenes = self.sources[which], self._learned_from[which]
            return self._draw(scenes[below(len(scenes))], source, source.crop)

    def validation_example(self, which: int, index: int) -> Batch:
        source, scenes = self.sources[which], self._held_out[which]
        crop = max(self.training.validation_crop or source.crop, 2 * source.border + 1)
        with use_private_generator(stable_hash("validation", self.training.validation_seed, index)):
            return self._draw(scenes[index % len(scenes)], source, crop)

    def fingerprint(self) -> int:
        """Changes when images are added, removed or altered."""
        return stable_hash(
            [
                (scene.name, image.shape, float(image.numpy().sum()))
                for scenes in self._learned_from + self._held_out
                for scene in scenes
                for image in scene.images
            ]
        )

    def _draw(self, scene: Scene, source: Source, crop: int) -> Batch:
        if _gets_noise_map(self._layer, source):
            return self._draw_blind(scene, source, crop)
        images = clips.pages(scene.images, source.frames or 1, source.frame_step)
        if source.iterations:
            return _pose_problem(images[0], scene.data_range, source, crop)
        if source.simulated:
            noisy, target, known = _simulate(images[0], scene.data_range, source, crop)
        else:
            images = _random_crop(images, crop)
            images = _random_flips(images) if source.flips else images
            noisy, known = images[-1], {"sigma": torch.tensor([scene.sigma])}
            target = torch.randn(noisy.shape) if scene.clean is None else images[0]
        if self._hides_psf:
            known.pop("psf", None)
        if source.frames:
            noisy, target = noisy[None], target[None]
        return Batch(noisy, target, known, scene.clean is not None, source.border)

    def _draw_blind(self, scene: Scene, source: Source, crop: int) -> Batch:
        """A crop of a real pair, under the noise model of its whole page, as in use."""
        assert scene.clean is not None and scene.noisy is not None
        if id(scene) not in self._noises:
            self._noises[id(scene)] = [estimate_noise(page[None]) for page in scene.noisy]
        page = below(len(scene.noisy))
        top, left, height, width = v2.RandomCrop.get_params(scene.noisy, _fitted(crop, scene.noisy))
        rows, columns = slice(top, top + height), slice(left, left + width)
        noisy, clean = (image[None, page, :, rows, columns] for image in (scene.noisy, scene.clean))
        noise = self._noises[id(scene)][page].window(rows, columns)
        stable = resolve_noise(noisy, noise).stabilise(noisy, None, takes_spectrum(self._layer))
        flips = _draw_flips() if source.flips else []
        known = {"image": stable.image, "sigma": stable.sigma, **stable.keywords}
        # Mirroring leaves the spectrum as it is.
        known = {
            name: _flipped(value, [f for f in flips if name != "spectrum" or f is torch.adjoint])
            for name, value in known.items()
        }

        def finish(result: Tensor) -> Tensor:
            restored = stable.undo(_flipped(result, flips[::-1]).to(noisy))
            return _flipped(restored, flips).to(result)

        noisy, clean = _flipped(noisy, flips), _flipped(clean, flips)
        return Batch(noisy, clean, known, True, source.border, (finish,))


def collate(examples: list[Batch]) -> list[Batch]:
    """Join the examples that can go through the layer in one call."""
    groups = defaultdict(list)
    for example in examples:
        shapes = tuple((name, value.shape) for name, value in example.known.items())
        kind = example.supervised, example.border, example.iterations
        groups[example.noisy.shape, shapes, kind].append(example)
    return [
        replace(
            group[0],
            noisy=torch.cat([example.noisy for example in group]),
            target=torch.cat([example.target for example in group]),
            known={key: torch.cat([each.known[key] for each in group]) for key in group[0].known},
            finishes=tuple(finish for example in group for finish in example.finishes),
            problem=_joined([example.problem for example in group if example.problem]),
        )
        for group in groups.values()
    ]


def _joined(problems: list[Problem]) -> Problem | None:
    return Problem(*map(torch.cat, zip(*problems, strict=True))) if problems else None


def _pose_problem(clean: Tensor, data_range: float, source: Source, crop: int) -> Batch:
    sigma = log_uniform(source.sigma[0], source.sigma[-1]) / data_range
    clean = _varied(clean, source, crop, sigma)
    problem, start = draw_problem(clean, sigma)
    known = {"sigma": torch.tensor([sigma])}
    return Batch(start, clean, known, True, source.border, (), problem, source.iterations)


def _simulate(
    clean: Tensor, data_range: float, source: Source, crop: int
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    sigma = log_uniform(source.sigma[0], source.sigma[-1]) if source.sigma else 0.0
    psf = source.psf[below(len(source.psf))] if source.psf else None
    psf = degradations.RANDOM_PSFS[psf]() if isinstance(psf, str) else psf
    # The margin blurs the real surroundings into the crop, as a lens would.
    margin = 0 if psf is None else max(psf.shape) // 2 * 2
    camera = source.noise == "camera"  # its spectrum is estimated, which takes more than a crop
    side = max(crop + margin, source.shot if camera else 0)
    clean = _varied(clean, source, side, sigma / data_range)
    noisy, known = degradations.simulate(clean, sigma / data_range, source.noise, psf)
    if source.persistence:
        persistence = uniform(0, source.persistence)
        noisy = clean + clips.persisting(noisy - clean, persistence)
        known["persistence"] = torch.tensor([persistence])
    known = degradations.mistaken(known, source.sigma_error, source.psf_error)
    if camera:
        noisy, clean = _random_crop([noisy, clean], crop + margin)
    if margin:
        size = _fitted(crop, clean)
        noisy, clean = (v2.functional.center_crop(image, size) for image in (noisy, clean))
    return noisy, clean, known


def _varied(clean: Tensor, source: Source, side: int, sigma: float) -> Tensor:
    """A random crop, with the source's augmentations."""
    (clean,) = _random_crop([clean], side)
    if source.flips:
        (clean,) = _random_flips([clean])
    if source.grey:
        clean = clean.mean(1, keepdim=True)
    if source.cuts and chance(source.cuts):
        clean = clips.with_cut(clean)
    if source.flashes and chance(source.flashes):
        clean = clips.with_transients(clean, sigma)
    if source.least_saturation < 1:
        saturation = uniform(source.least_saturation, 1)
        clean = torch.lerp(clean.mean(1, keepdim=True), clean, saturation)
    return clean


def _random_crop(images: list[Tensor], side: int) -> list[Tensor]:
    # The transform classes would treat only the first of several plain tensors as an image.
    top, left, height, width = v2.RandomCrop.get_params(images[0], _fitted(side, images[0]))
    return [v2.functional.crop(image, top, left, height, width) for image in images]


def _random_flips(images: list[Tensor]) -> list[Tensor]:
    flips = _draw_flips()
    return [_flipped(image, flips) for image in images]


def _draw_flips() -> list[Flip]:
    flips = (v2.functional.horizontal_flip, v2.functional.vertical_flip, torch.adjoint)
    return [flip for flip in flips if below(2)]


def _flipped(image: Tensor, flips: list[Flip]) -> Tensor:
    for flip in flips:
        image = flip(image)
    return image


def _fitted(side: int, image: Tensor) -> list[int]:
    return [min(side, length) for length in image.shape[-2:]]


def _suited(source: Source, layer: nn.Module) -> Source:
    """Check that the layer can learn from a source, and fill in the defaults that it decides."""
    name = type(layer).__name__.removeprefix("Parametrized")
    accepted = inspect.signature(layer.forward).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        if source.psf and "psf" not in accepted:
            raise ValueError(f"{name} does not deblur, so its data cannot have a psf")
        if source.noise != "white" and "spectrum" not in accepted:
            raise ValueError(f"{name} takes no noise spectrum, which {source.noise} noise needs")
        if source.persistence and "persistence" not in accepted:
            raise ValueError(f"{name} does not take the noise's persistence")
    deblurs = psf_of(layer) is not None  # other people's modules may hold one too
    if deblurs and source.clean is None:
        raise ValueError("deblurring cannot be learned from noisy images alone; add `clean` ones")
    if source.iterations and (deblurs or source.frames or clip_radius(layer) is not None):
        raise ValueError("`iterations` is for a denoiser of still images, with no psf or frames")
    defaults: dict[str, object] = {}
    if deblurs and source.simulated and not source.psf:
        if _learns_psf(layer):
            raise ValueError("a layer that learns its psf needs data with a psf, or real pairs")
        defaults["psf"] = [fixed_psf(layer.psf)]
    if source.flips is None:
        defaults["flips"] = source.simulated or not deblurs  # a flip would flip the real blur too
    if source.frames is None and (radius := clip_radius(layer)) is not None:
        defaults["frames"] = 2 * radius + 1
    return source.model_copy(update=defaults)


def _learns_psf(layer: nn.Module) -> bool:
    return any("psf" in name.split(".") for name in learnable(layer))


def _stabilises(layer: Layer) -> bool:
    return layer._tiling.noise in ("white", "auto", "full", "clip")


def _gets_noise_map(layer: nn.Module, source: Source) -> bool:
    """Other people's modules are promised one sigma for each image, unless they take a spectrum."""
    able = _stabilises(layer) if isinstance(layer, Layer) else takes_spectrum(layer)
    blind_pairs = source.clean is not None and source.noisy is not None and not source.sigma
    return able and blind_pairs and not source.frames


def _with_sigma(scene: Scene, source: Source, layer: nn.Module) -> Scene:
    """Give a noisy image its noise level. An estimate is better made before cropping."""
    if scene.noisy is None or _gets_noise_map(layer, source):
        return scene
    if source.sigma:
        return replace(scene, sigma=source.sigma[0] / scene.data_range)
    # Learning without clean images assumes white noise, as do deblurring and Anscombe.
    if scene.clean is None or (isinstance(layer, Layer) and not _stabilises(layer)):
        return replace(scene, sigma=float(estimate_sigma(scene.noisy).mean()))
    levels = [estimate_noise(page).spectrum.mean().sqrt() for page in scene.noisy]
    return replace(scene, sigma=float(torch.stack(levels).mean()))


def _require_usable(scenes: list[Scene], source: Source) -> None:
    for scene in scenes:
        if min(scene.images[0].shape[-2:]) <= 2 * source.border:
            raise ValueError(f"a border of {source.border} leaves nothing of image {scene.name}")
        if source.noise == "camera" and scene.images[0].shape[1] != 3:
            raise ValueError(f"camera noise needs RGB images, and {scene.name} is not one")
