import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.schemes.trees.test_genome import assert_is_a_tree_over_all_tors, topologies
from tpm.schemes.trees.evolution import (
    EvolutionSettings,
    Phenotype,
    evolve,
    one_fifth_rule,
    parent_weights,
    phenotypes,
)
from tpm.schemes.trees.genome import Genome
from tpm.schemes.trees.structure import structural_trees
from tpm.topology import load_topology


@given(topologies(), st.integers(), st.booleans(), st.integers(1, 8))
def test_a_seed_repeats_its_generations_and_the_best_never_worsens(topology, seed, plain, limit):
    genome, search = Genome(topology), EvolutionSettings(seed, plain, generations=4, population=4)
    history = list(evolve(genome, limit, search))
    assert history == list(evolve(Genome(topology), limit, search))
    merits = [generation.best.merit for generation in history]
    assert merits == sorted(merits)
    assert 1 <= len(history[-1].best.trees) <= limit
    for individual in history[-1].population:
        assert_is_a_tree_over_all_tors(genome, individual)


def test_the_plain_start_evolves_to_cover_a_fat_tree_with_a_population_of_changing_size():
    history = list(evolve(Genome(load_topology("fattree:6")), 99, EvolutionSettings(0, True)))
    assert history[0].best.coverage < history[-1].best.coverage == 1
    assert len({len(generation.population) for generation in history}) > 2


def test_a_link_is_worth_less_for_each_tree_that_has_it():
    trees = structural_trees(Genome(load_topology("fattree:4")))
    assert phenotypes(trees) == [Phenotype(-12, 4 + 8 / 2)] * 4


def test_only_a_tree_that_is_no_worse_in_both_objectives_dominates():
    assert Phenotype(-3, 2.0).dominates(Phenotype(-3, 1.0))
    assert not Phenotype(-3, 2.0).dominates(Phenotype(-3, 2.0))
    assert not Phenotype(-3, 2.0).dominates(Phenotype(-4, 3.0))


def test_parents_are_likelier_the_nearer_they_are_to_the_best():
    weights = parent_weights([Phenotype(-7, 0.0), Phenotype(-3, 3.0), Phenotype(-3, 1.0)])
    assert weights == pytest.approx([0.05, 5.05, 3.05])


def test_the_deviation_grows_only_if_over_a_fifth_of_the_generations_succeed():
    assert [one_fifth_rule(1.0, wins, 10, 0.5) for wins in (1, 2, 3)] == [0.5, 1.0, 2.0]
