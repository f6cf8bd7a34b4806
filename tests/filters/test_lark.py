import pytest
import torch
from torch.testing import assert_close

from tests.images import noise, noisy, photograph
from tests.reference import plow as reference
from torchwiener.filters.plow.lark import geometric_clusters
from torchwiener.ops.kmeans import fit_centres
from torchwiener.ops.kmeans.reference import nearest_centre
from torchwiener.ops.lark import compute_steering_metric
from torchwiener.ops.lark.reference import lark_features


@pytest.mark.parametrize("size", [4, 11])
def test_kernels_equal_the_literal_equations(size):
    grey = noisy(255 * photograph(14, 16, dtype=torch.float64)[0], 5)
    expected = torch.from_numpy(reference.lark(grey[0].numpy(), size))
    assert_close(lark_features(compute_steering_metric(grey, size), size)[0].T, expected)


def test_a_sample_of_the_patches_tells_stripes_apart_by_direction():
    wave = 50 * (1.5 * torch.arange(150)).sin().expand(150, 150)
    grey = noisy(torch.cat([wave[:75], wave.T[:75]])[None], 10)
    labels = geometric_clusters(grey, 11, 2)[0]
    assert (labels[:60] == labels[0, 0]).all()
    assert (labels[80:] == 1 - labels[0, 0]).all()


def test_kmeans_finds_separate_blobs_in_each_set():
    centres = 20 * noise(2, 4, 3)
    points = (centres.repeat_interleave(50, 1) + 0.1 * noise(2, 200, 3)).mT
    assert torch.cdist(centres, fit_centres(points, 4)).amin(2).max() < 0.1


def test_kmeans_takes_fewer_points_than_clusters():
    points = noise(1, 2, 3)
    centres = fit_centres(points, 8)
    assert_close(centres[0, nearest_centre(points, centres)[0]], points[0].T)
