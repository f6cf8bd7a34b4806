"""Learn from random crops of images: those of a recipe, or of ``clean=`` and ``noisy=``."""

import torch
from torch import Tensor, nn

from torchwiener.learn.history import Row
from torchwiener.learn.losses import Loss, measure
from torchwiener.learn.parameters import placement
from torchwiener.learn.processes import Processes
from torchwiener.learn.sampling import Batch, Sampler, collate
from torchwiener.learn.settings import Settings


class Crops:
    """A `Task` whose batches, and whose validation crops, the processes share."""

    def __init__(
        self, settings: Settings, layer: nn.Module, loss: Loss, processes: Processes
    ) -> None:
        if callable(loss) and any(source.clean is None for source in settings.data):
            raise ValueError("a loss function needs `clean` images to compare the results with")
        self._settings, self._loss, self._processes = settings, loss, processes
        self._sampler = Sampler(settings, layer)
        self._validation = [self._held_out(which) for which in range(len(settings.data))]

    def training_loss(self, layer: nn.Module, step: int) -> Tensor:
        size = self._settings.training.batch_size
        indices = self._processes.share(size)
        examples = [self._sampler.training_example(step, index) for index in indices]
        total = sum(self._measure(layer, batch)[0].sum() for batch in collate(examples))
        # DDP averages over the processes, whose shares of the batch may differ, or be empty.
        return torch.as_tensor(total * (self._processes.count / size))

    def validate(self, layer: nn.Module) -> Row:
        device, dtype = _working_placement(layer)
        size, losses, psnrs = self._settings.training.validation_size, [], []
        for source, batches in zip(self._sampler.sources, self._validation, strict=True):
            sums = torch.zeros(3, dtype=dtype, device=device)
            for batch in batches:
                loss, error = self._measure(layer, batch)
                sums += torch.stack([loss, error, error.clamp_min(1e-20).log10()]).sum(1)
            loss, error, log_error = self._processes.total(sums) / size
            # One crop's estimated error may be negative, so those are averaged first.
            psnrs.append(-10 * float(error.log10() if source.clean is None else log_error))
            losses.append(float(loss))
        weights = self._sampler.weights.tolist()
        row = {
            "validation_loss": sum(w * loss for w, loss in zip(weights, losses, strict=True)),
            "psnr": sum(w * psnr for w, psnr in zip(weights, psnrs, strict=True)),
        }
        return row | {f"psnr[{i}]": psnr for i, psnr in enumerate(psnrs) if len(psnrs) > 1}

    def fingerprint(self) -> list[object]:
        images = {"__all__": {"clean", "noisy"}}
        return [self._settings.model_dump(exclude={"data": images}), self._sampler.fingerprint()]

    def _measure(self, layer: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        return measure(layer, batch.to(*_working_placement(layer)), self._loss)

    def _held_out(self, which: int) -> list[Batch]:
        """This process's validation examples of one source, in batches no larger than a step's."""
        training = self._settings.training
        indices = self._processes.share(training.validation_size)
        examples = [self._sampler.validation_example(which, index) for index in indices]
        size = training.batch_size
        starts = range(0, len(examples), size)
        return [batch for start in starts for batch in collate(examples[start : start + size])]


def _working_placement(layer: nn.Module) -> tuple[torch.device, torch.dtype]:
    device, dtype = placement(layer)
    return device, torch.promote_types(dtype, torch.float32)
