"""Sort patches by cluster into slabs of one length, so that a cluster's matrix serves a slab.

The number of slabs depends on the sizes alone. Nothing waits for a device to count the members of
a cluster, and tracers see fixed shapes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Slabs:
    members: Tensor  # (S, L): numbers among the P * G groups
    live: Tensor  # (S, 1, L): False where a member only fills the slab
    cluster: Tensor  # (S,): numbers among the P * num_clusters clusters

    @classmethod
    def of(cls, labels: Tensor, num_clusters: int) -> "Slabs":
        """For the ``(P, G)`` labels of G groups in each of P planes, which share no cluster."""
        planes, groups = labels.shape

        def count_to(stop: int) -> Tensor:
            return torch.arange(stop, device=labels.device)

        # An odd number of cache lines, so that a slab's rows do not compete for the same sets.
        length = 16 * min(groups // (128 * num_clusters) * 2 + 1, 15)
        clusters = (labels + num_clusters * count_to(planes).unsqueeze(1)).flatten()
        sizes = clusters.new_zeros(planes * num_clusters)
        sizes = sizes.index_add(0, clusters, torch.ones_like(clusters))
        slabs_each = (sizes + length - 1) // length
        slab = count_to(planes * (groups // length + min(num_clusters, groups)))
        ends = sizes.new_zeros(slab.shape[0] + 1)
        ends = ends.index_add(0, slabs_each.cumsum(0), torch.ones_like(sizes))
        cluster = ends.cumsum(0)[:-1].clamp_max(planes * num_clusters - 1)
        first_slab, first_member = ((n.cumsum(0) - n)[cluster] for n in (slabs_each, sizes))
        rank = ((slab - first_slab) * length).unsqueeze(1) + count_to(length)
        place = (first_member.unsqueeze(1) + rank) % (planes * groups)
        live = rank < sizes[cluster].unsqueeze(1)
        return cls(clusters.argsort(stable=True)[place], live.unsqueeze(1), cluster)

    def deal(self, values: Tensor) -> Tensor:
        """``(P, G, N)`` values of the groups, as ``(S, N, L)``."""
        dealt = values.flatten(0, 1).index_select(0, self.members.flatten())
        return dealt.unflatten(0, self.members.shape).mT.contiguous()

    def pick(self, values: Tensor) -> Tensor:
        """``(P, num_clusters, ...)`` values of the clusters, as ``(S, ...)``."""
        return values.flatten(0, 1).index_select(0, self.cluster)

    def collect(self, values: Tensor, planes: int, num_clusters: int) -> Tensor:
        """The adjoint of `pick`: sum over each cluster's slabs."""
        total = values.new_zeros(planes * num_clusters, *values.shape[1:])
        return total.index_add(0, self.cluster, values).unflatten(0, (planes, num_clusters))
