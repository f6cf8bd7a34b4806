import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, TensorDataset

import torchwiener as tw
from tests.images import noise, noisy, photograph
from torchwiener.learn import fitting, trainer

CLEAN = photograph(8, 48).reshape(8, 6, 1, 8).permute(1, 2, 0, 3)
NOISY = noisy(CLEAN, 0.1)
SIGMA = torch.full((6,), 0.1)
PAIR = NOISY, CLEAN


def fit(layer, **settings):
    return tw.fit(layer, **{"progress": False, "steps": 3} | settings)


class Fresh(Dataset):
    """Draws new noise each time, and notes what it is asked for."""

    def __init__(self):
        self.asked = []

    def __len__(self):
        return len(CLEAN)

    def __getitem__(self, index):
        self.asked.append(index)
        return CLEAN[index] + 0.1 * torch.randn(1, 8, 8), CLEAN[index], 0.1


class Stream(IterableDataset):
    """Yields the examples in a new order on each pass."""

    def __iter__(self):
        return ((NOISY[index], CLEAN[index]) for index in torch.randperm(len(CLEAN)))


class Recorder(nn.Linear):
    """Records its inputs by mode."""

    def __init__(self):
        super().__init__(1, 1)
        self.inputs = {True: set(), False: set()}

    def forward(self, values):
        self.inputs[self.training].update(values.flatten().tolist())
        return super().forward(values)


@pytest.mark.parametrize("kind", ["shuffled", "subset", "distributed", "list"])
def test_validation_examples_are_excluded_from_training(kind):
    values = torch.arange(20.0)[:, None]
    dataset = TensorDataset(values, values)
    loader = {
        "shuffled": DataLoader(dataset, 4, shuffle=True),
        "subset": DataLoader(dataset, 4, sampler=torch.utils.data.SubsetRandomSampler(range(10))),
        "distributed": DataLoader(dataset, 4, sampler=DistributedSampler(dataset, 1, 0)),
        "list": list(DataLoader(dataset, 4)),
    }[kind]
    inputs = fit(Recorder(), loader=loader, steps=12).layer.inputs
    assert inputs[False] and not inputs[True] & inputs[False]
    assert inputs[True] | inputs[False] == set(range(10 if kind == "subset" else 20))


def test_it_is_the_loop_that_a_user_would_write():
    model = nn.Sequential(tw.Lee(), nn.Conv2d(1, 1, 3, padding=1))
    for parameter in model[1].parameters():
        nn.init.constant_(parameter, 0.2)
    by_hand, loader = copy.deepcopy(model), DataLoader(TensorDataset(*PAIR), batch_size=4)
    optimizer = torch.optim.Adam(by_hand.parameters(), betas=(0.9, 0.99))
    for rate, (image, target) in zip([1e-3, 7.5e-4, 2.5e-4], itertools.cycle(loader), strict=False):
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        F.smooth_l1_loss(by_hand(image), target).backward()
        optimizer.step()
    settings = {"learning_rate": 1e-3, "warmup": 0, "clip_norm": 1e9}
    result = fit(model, loader=loader, validation_loader=loader, loss=F.smooth_l1_loss, **settings)
    torch.testing.assert_close(model.state_dict(), by_hand.state_dict())
    restored = by_hand(NOISY).detach()  # all at once, where the loader has batches of 4 and 2
    loss, psnr = F.smooth_l1_loss(restored, CLEAN), tw.metrics.psnr(restored, CLEAN).mean()
    assert result.best["validation_loss"] == pytest.approx(loss.item(), rel=1e-4)
    assert result.best["psnr"] == pytest.approx(psnr.item(), abs=1e-3)


@pytest.mark.parametrize(
    "batch",
    [(NOISY, CLEAN, 3 * SIGMA), {"target": CLEAN, "sigma": 0.3, "image": NOISY}],
    ids=["tuple", "dictionary"],
)
def test_further_entries_reach_the_layer_in_its_own_dtype(batch):
    def loss(result, target):
        assert result.dtype == target.dtype == torch.float64
        return (result - target).abs()

    expected = F.l1_loss(tw.Lee()(NOISY, 0.3), CLEAN).item()
    for each in loss, "l1":
        result = fit(tw.Lee().double(), loader=[batch] * 2, loss=each, validation_size=1)
        assert result.history[0]["validation_loss"] == pytest.approx(expected, rel=1e-4)
        assert result.best["validation_loss"] < expected


def test_a_target_may_be_labels(capsys):
    points = noise(32, 2)
    labels = (points[:, 0] > 0).long()
    settings = {"loss": nn.CrossEntropyLoss(), "steps": 10, "learning_rate": 1, "progress": True}
    result = fit(nn.Linear(2, 2), loader=[(points, labels)] * 2, **settings)
    assert (result.layer(points).argmax(1) == labels).float().mean() > 0.9
    assert "psnr" not in result.best
    assert "Best loss" in capsys.readouterr().err


def test_the_validation_loader_chooses_the_step():
    untouched = NOISY, tw.Lee(strength=0.3)(NOISY, 0.1).detach(), SIGMA
    settings = {"loader": [(*PAIR, SIGMA)] * 2, "loss": "mse", "validation_size": 1}
    assert fit(tw.Lee(strength=0.3), **settings).best["step"] == 3
    kept = fit(tw.Lee(strength=0.3), validation_loader=iter([untouched]), **settings)
    assert kept.layer.strength.item() == pytest.approx(0.3)


def test_a_loader_is_drawn_by_the_seed_alone_and_resumes(tmp_path, monkeypatch):
    def run(**settings):
        loader = DataLoader(Fresh(), batch_size=2, shuffle=True)
        settings = {"loss": lambda a, b: F.l1_loss(a, b), "steps": 7} | settings
        layer = tw.Lee(strength=0.3)
        return fit(layer, loader=loader, validation_loader=loader, validate_every=2, **settings)

    state, out = torch.get_rng_state(), tmp_path / "lee.safetensors"
    whole, schedule = run().layer.strength, trainer.learning_rate
    assert torch.equal(state, torch.get_rng_state())
    assert run(seed=1).layer.strength != whole

    def interrupt(step, training):
        if step == 5:
            raise KeyboardInterrupt
        return schedule(step, training)

    monkeypatch.setattr(trainer, "learning_rate", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(out=out)
    monkeypatch.undo()
    with pytest.raises(FileExistsError, match="other settings"):
        run(out=out, loss=F.mse_loss)
    monkeypatch.setattr(fitting, "write_plot", lambda history, path: None)
    assert run(out=out).layer.strength == tw.load(out).strength == whole


@pytest.mark.parametrize("distributed", [False, True])
def test_each_pass_is_shuffled_anew(distributed):
    data = Fresh()
    order = {"sampler": DistributedSampler(data, 1, 0)} if distributed else {"shuffle": True}
    fit(tw.Lee(), loader=DataLoader(data, batch_size=6, **order), validation_loader=[PAIR], steps=2)
    first, second = data.asked[:6], data.asked[6:]
    assert first != second
    assert sorted(first) == sorted(second) == list(range(6))


def test_a_loss_function_also_serves_for_crops():
    settings = {"clean": photograph(), "sigma": 0.1, "crop": 12, "border": 2, "validation_size": 2}
    named, own = (fit(tw.Lee(strength=0.3), loss=loss, **settings) for loss in ("l1", F.l1_loss))
    assert own.best | {"seconds": 0} == pytest.approx(named.best | {"seconds": 0})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loader": TensorDataset(*PAIR)}, "is a Dataset; give DataLoader"),
        ({"loader": "data/clean"}, "must be a DataLoader or other batches, got str"),
        ({"loader": [PAIR]}, "1 batch, so nothing can be held out"),
        ({"loader": iter([PAIR] * 2)}, "nothing can be held out"),
        ({"loader": DataLoader(Stream(), 2), "validation_size": 1}, "cannot be excluded"),
        ({"loader": []}, "^loader gave no batches"),
        ({"loader": iter([PAIR] * 2), "validation_size": 1}, "ended after 2 batches"),
        ({"loader": [CLEAN] * 2}, r"must be \(input, target\).*shape \(6, 1, 8, 8\)"),
        ({"loader": [{"x": NOISY, "y": CLEAN}] * 2}, r"got the keys \['x', 'y'\]"),
        ({"loader": [(NOISY, CLEAN[:, 0])] * 2}, r"target is torch.float32 of shape \(6, 8, 8\)"),
        ({"loader": [(NOISY, CLEAN.byte())] * 2}, "the target is torch.uint8"),
        ({"loader": [(NOISY, SIGMA, CLEAN)] * 2, "loss": F.l1_loss}, "the target comes second"),
        ({"validation_loader": []}, "validation_loader gave no batches"),
        ({"loader": None, "validation_loader": [PAIR]}, "needs a loader"),
        ({"sigma": 0.1, "batch_size": 2}, "sigma, batch_size cannot go with a loader"),
        ({"step": 2}, "did you mean steps"),
        ({"data_root": "data"}, "not with a recipe"),
        ({"loss": "huber"}, "loss: should be 'log-mse'"),
        ({"loss": nn.L1Loss}, r"give an instance, L1Loss\(\)"),
        ({"loss": lambda a, b: F.l1_loss(a, b).item()}, "must return a floating tensor"),
        ({"loss": lambda a, b: F.l1_loss(a.detach(), b)}, "has no gradient"),
        ({"loader": None, "noisy": NOISY, "loss": F.l1_loss}, "needs `clean` images"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(tw.Lee(), **{"loader": [PAIR] * 2} | settings)


def test_the_relative_loss_needs_an_input_like_the_target():
    with pytest.raises(ValueError, match="an input of the target's shape"):
        fit(nn.Conv2d(1, 1, 2, 2), loader=[(NOISY, CLEAN[..., :4, :4])] * 2, loss="relative-rms")
