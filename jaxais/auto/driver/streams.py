"""The random streams of a run, by name. A stored run goes on in the same ones, so a number never changes its use."""

import enum


@enum.unique
class Stream(enum.IntEnum):
    """Each gives a key for every turn or round that uses it."""

    REFERENCE = 0
    TEMPERING_MOVES = 1
    TEMPERING_PICKS = 2
    TEMPERING_FIT = 3
    PMC_DRAWS = 4
    PMC_FIT = 5
    FINAL_DRAWS = 6
    SCATTERED_STARTS = 7
    GUESSED_STARTS = 8
    MAP_STARTS = 9
    MAP_MOVES = 10
    PATCHING = 11
    MEAN_FIELD = 12
    MODE_DRAWS = 13
    STIRRING = 14
    FORWARD_STARTS = 15
    JUMPS = 16
    CHAIN_STARTS = 17
    EVENT_DRAWS = 20
    EVENT_FIT = 21
    SPHERE_DRAWS = 22
    SPHERE_FIT = 23
    POPULATION_MOVES = 24
    POPULATION_PICKS = 25
    CROSSED_STARTS = 26
    INNER_PROBES = 27
    NEW_STARTS = 28
    SLOPES = 29
