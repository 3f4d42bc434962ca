"""Which sites have been seen together. Two that have are not one landmark, and no drift lies between them."""

import numpy as np
from scipy.sparse import csr_matrix

from ppf_slam_ros.refine.graph.graph import Graph

MOST_SPLIT_SHARE = 0.15  # a detector finds one thing twice in at most this share of its frames


class Covisibility:
    """Of the graph as it stands. A loaded map counts as one more frame, in which all of its sites were seen."""

    def __init__(self, graph: Graph) -> None:
        sightings, count = graph.sightings, len(graph.sites)
        self.times, self.first, self.frame_of = np.unique(sightings["time"], return_index=True, return_inverse=True)
        self.seen = csr_matrix((np.ones(len(sightings)), (self.frame_of, sightings["site"])), (len(self.times), count))
        self.shared = (self.seen.T @ self.seen).tocsr()  # frames, for each two sites
        self.counts = self.shared.diagonal()
        self.is_loaded = graph.sites["prior_weight"][:, 0] > 0.0

    def are_distinct(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        together = np.asarray(self.shared[one, other]).ravel()
        return together > MOST_SPLIT_SHARE * np.minimum(self.counts[one], self.counts[other])

    def have_a_neighbour(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether some site has been seen with each of the two."""
        ones, others, loaded = self.shared[one], self.shared[other], self.is_loaded
        beside_loaded = ((ones @ loaded > 0) | loaded[one]) & ((others @ loaded > 0) | loaded[other])
        return beside_loaded | (np.asarray(ones.multiply(others).sum(axis=1)).ravel() > 0)

    def were_in_sight(self, frames: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Whether each site has ever been seen with one that its frame has."""
        in_frame = self.seen[frames]
        beside_loaded = self.is_loaded[sites] & (in_frame @ self.is_loaded > 0)
        return beside_loaded | (np.asarray(in_frame.multiply(self.shared[sites]).sum(axis=1)).ravel() > 0)
