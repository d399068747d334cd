"""Objectives for learning a model and its proposal by importance sampling, and annealing to test what was learnt."""

from jaxais.auto.bridge.annealing.alone import Annealed, anneal
from jaxais.sequential.objectives import filtering_bound
from jaxais.variational.bounds import importance_weighted_bound
from jaxais.variational.wake_sleep import sleep_phase, wake_phase

__all__ = ["Annealed", "anneal", "filtering_bound", "importance_weighted_bound", "sleep_phase", "wake_phase"]
