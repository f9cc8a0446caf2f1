"""Pedigrees and labelled matrices."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from test_pedigree import random_tree

from coxnb import CoxnbWarning, InputError, Pedigree, Relatedness, coxme, kinship, simulate
from coxnb.common import memory
from coxnb.design.relatedness import align


def random_pedigree(rng, n=40):
    """People 1 to n in order of birth. Men are odd, and some people repeat an earlier twin."""
    father, mother, genome = np.zeros(n + 1, int), np.zeros(n + 1, int), np.arange(n + 1)
    for i in range(5, n + 1):
        if rng.random() < 0.15:
            father[i], mother[i], genome[i] = father[i - 2], mother[i - 2], genome[i - 2]
        else:
            father[i] = rng.choice(range(1, i, 2)) * (rng.random() < 0.85)
            mother[i] = rng.choice(range(2, i, 2)) * (rng.random() < 0.85)
    return father, mother, genome


@pytest.mark.parametrize("seed", range(12))
def test_kinship_is_the_textbook_recursion(seed):
    rng = np.random.default_rng(seed)
    father, mother, genome = random_pedigree(rng)

    @cache
    def phi(i, j):
        i, j = sorted([genome[i], genome[j]])
        if i == 0:
            return 0
        if i == j:
            return (1 + phi(father[i], mother[i])) / 2
        return (phi(i, father[j]) + phi(i, mother[j])) / 2

    ids = rng.permutation(np.arange(1, len(father)))
    twins = [(i, i - 2) for i in ids if genome[i] != i]
    K = kinship(ids, father[ids], mother[ids], twins=twins)
    assert list(K.labels) == list(ids)
    np.testing.assert_array_equal(K.matrix.toarray(), [[phi(i, j) for j in ids] for i in ids])


def test_minnbreast(shared):
    """The sum and trace are those of R's kinship2."""
    people = pd.read_csv(shared / "data" / "minnbreast.csv")
    K = kinship(people["id"], people["fatherid"], people["motherid"])
    assert K.matrix.sum() == pytest.approx(99705.47, abs=0.005)
    assert K.matrix.trace() == pytest.approx(14040.59, abs=0.005)


def test_a_large_pedigree_stays_sparse(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: memory.GIB)
    ids = np.arange(1, 100_001)
    first, child = (ids - 1) // 5 * 5 + 1, (ids - 1) % 5 > 1
    K = kinship(ids, first * child, (first + 1) * child)
    assert K.matrix.nnz == 20_000 * 23 and "100,000 labels" in repr(K)
    with pytest.raises(InputError, match="GiB"):
        K.to_frame()
    with pytest.raises(InputError, match=r"related pairs .* GiB"):
        kinship(ids, 1 * (ids > 1), 0 * ids)


@pytest.mark.parametrize(
    "columns",
    [
        ([1, 2, 3], [np.nan, None, 1.0], [0, pd.NA, 2]),
        ([0, 1, 2], [None, None, 0], [None, None, 1]),
        (["a", "b", "c"], ["0", "", "a"], [0, None, "b"]),
        ([1, "b", 3], [0, 0, 1], [0, 0, "b"]),
        (pl.Series([1, 2, 3]), pl.Series([None, None, 1]), pl.Series([0, 0, 2])),
        (pd.Series([1, 2, 3], [7, 7, 0]), pd.Categorical([0, 0, 1]), pd.array([None, 0, 2])),
    ],
)
def test_ways_to_write_a_trio(columns):
    assert (4 * kinship(*columns).matrix).toarray().tolist() == [[2, 0, 1], [0, 2, 1], [1, 1, 2]]


@pytest.mark.parametrize(
    ("columns", "twins", "message"),
    [
        (([1, 2, 2], [0] * 3, [0] * 3), None, "duplicates: 2"),
        (([1, None], [0, 0], [0, 0]), None, "missing at position 1"),
        (([1, 2], [0, 9], [0, 0]), None, "Unknown father: 9, named by 2"),
        (([1, 2], [0, 0], [0, "1"]), None, "Unknown mother: '1'.*text on the other"),
        (([1, 2], [0], [0, 0]), None, "2 ids but 1 fathers"),
        (([4, 1, 2, 3], [1, 3, 1, 2], [0] * 4), None, "cycle.*through 1, 3, 2"),
        (([1], [1], [0]), None, "1 is their own ancestor"),
        (([0, 1], [0, 0], [0, 0]), None, "As 0 is an id"),
        (([1, 2, 3], [0, 1, 0], [0, 0, 1]), None, "as a father and as a mother: 1"),
        (([1, 2, 3], [0, 0, 1], [0, 0, 2]), [(1, 2)], "or a twin is: 1"),
        (([1, 2, 3], [0, 0, 1], [0] * 3), [(2, 3)], "2, 3 have different parents"),
        (([1, 2], [0, 0], [0, 0]), [(1, 9)], "not among the ids: 9"),
        (([1, 2], [0, 0], [0, 0]), [1, 2], "each set"),
        (("id", "father", "mother"), None, "must be a column"),
        (([], [], []), None, "empty"),
    ],
)
def test_bad_pedigrees(columns, twins, message):
    with pytest.raises(InputError, match=message):
        kinship(*columns, twins=twins)


A = np.array([[4.0, 1, 0], [1, 3, 2], [0, 2, 5]])
FRAME = pd.DataFrame(A, [1, 2, 3], [1, 2, 3])


@pytest.mark.parametrize(
    "matrix",
    [
        Relatedness(A, [1, 2, 3]),
        Relatedness(sparse.coo_matrix(A), [1.0, 2.0, 3.0]),
        Relatedness(FRAME[[2, 3, 1]], [3, 1, 2]),
        FRAME.loc[[3, 1, 2], [2.0, 1.0, 3.0]],
        Relatedness(FRAME.reset_index(drop=True), [3, 1, 2]),
        Relatedness(FRAME.set_axis(range(1, 4)), [3, 1, 2]),
        FRAME.astype("Int64"),
        FRAME.astype(pd.SparseDtype(float, 0)),
        FRAME.reindex(index=[1, 2, 3, "other"], columns=[1, 2, 3, "other"]),
        FRAME + np.triu(np.full((3, 3), 1e-9)),
    ],
)
def test_align_goes_by_label(matrix):
    part = align(matrix, pd.Index([3, 2]), "id")
    assert isinstance(part, sparse.csr_array) and (part != part.T).nnz == 0
    np.testing.assert_allclose(part.toarray(), [[5, 2], [2, 3]])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (A, "no labels"),
        (sparse.csr_array(A), "no labels"),
        (pd.DataFrame(A), "rows of .* 'id' lack 1 of the 3 labels that are needed: 3"),
        (FRAME.rename(columns=str), "columns of .* text on the other"),
        (FRAME.set_axis([1, 2, 2]), "duplicates: 2"),
        (FRAME.replace(2, np.nan), r"2 in all, such as nan at \(2, 3\)"),
        (FRAME.replace(2, np.nan).astype(pd.SparseDtype(float, 0)), "nan at"),
        (FRAME.astype(object).replace(2, "x"), "real numbers"),
        (FRAME * np.tri(3), r"0 at \(2, 3\) but 2 at \(3, 2\), a difference of 2"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        align(matrix, pd.Index([1, 2, 3]), "id")


PEOPLE = pd.DataFrame({"id": range(1, 31), "time": np.random.default_rng(1).permutation(30)})
SIBS = pd.DataFrame(np.kron(np.eye(10), (np.eye(3) + 1) / 2), PEOPLE.id, PEOPLE.id)


def fitted(matrix, ids=PEOPLE.id):
    data = PEOPLE.assign(id=ids)
    return coxme("Surv(time) ~ (1|id)", data, covariance={"id": matrix}, vfixed=1).loglik.integrated


def test_every_form_of_matrix_and_label_gives_one_fit():
    text = SIBS.rename(index=str, columns=str)
    others = [
        fitted(SIBS.iloc[::-1], PEOPLE.id.astype(float)),
        fitted(
            Relatedness(sparse.csc_matrix(SIBS), SIBS.index * 1.0), PEOPLE.id.astype("category")
        ),
        fitted(text, PEOPLE.id.astype(str)),
        fitted({"genes": SIBS}),
    ]
    assert others == pytest.approx([fitted(SIBS)] * 4, abs=1e-8)
    assert fitted(SIBS) != pytest.approx(fitted(1.0 * (SIBS == 1)), abs=0.01)


def changed(upper, lower):
    matrix = SIBS.copy()
    matrix.loc[4, 5], matrix.loc[5, 4] = upper, lower
    return matrix


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (changed(1.5, 1.5), PEOPLE.id, "negative eigenvalue, -0.5, among the labels (4, 5|5, 4)"),
        (changed(0.3, 0.5), PEOPLE.id, r"0.3 at \(4, 5\).*difference of 0.2"),
        (SIBS.iloc[2:, 2:], PEOPLE.id, "lack 2 of the 30 labels.*: 1, 2. They have 3, 4"),
        (SIBS, PEOPLE.id.astype(str), "text on the other"),
        (SIBS, (1.0 * PEOPLE.id).astype(str), "text on the other"),
        (SIBS.rename(index=str), (1.0 * PEOPLE.id).astype(str), "end in '.0'"),
        (None, PEOPLE.id, "is None"),
        ([SIBS, SIBS], PEOPLE.id, "each of the matrices for 'id' a name"),
    ],
)
def test_a_fit_refuses_a_bad_matrix(matrix, ids, message):
    with pytest.raises(InputError, match=message):
        fitted(matrix, ids)


def test_default_labels_are_doubted_when_they_may_be_shifted():
    with pytest.warns(CoxnbWarning, match="default labels, 0 to 39"):
        fitted(pd.DataFrame(np.kron(np.eye(20), np.ones((2, 2)))))


def test_arithmetic():
    K, backwards = Relatedness(A, list("abc")), Relatedness(A[::-1, ::-1], list("cba"))
    for double in (2 * K, K * 2, np.float64(2) * K, K / 0.5, K + backwards):
        np.testing.assert_array_equal(double.to_frame(), 2 * A)
    for bad in (lambda: -1 * K, lambda: K / 0, lambda: K + Relatedness(A, list("abd"))):
        with pytest.raises(InputError):
            bad()
    with pytest.raises(InputError, match="must be square"):
        Relatedness(A, [1, 2])


def test_a_matrix_is_immutable_and_displays_safely():
    source = sparse.csr_array(A)
    K = Relatedness(source, ["<b>", "$x$", "c"])
    source.data[:] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(K)).to_frame(), A)
    with pytest.raises(AttributeError):
        K.labels = None
    with pytest.raises(ValueError, match="read-only"):
        K.matrix[0, 0] = 9
    assert "&lt;b&gt;" in K._repr_html_() and "$x$" not in K._repr_html_()


@pytest.mark.parametrize("seed", range(5))
def test_x_linked_kinship_is_the_chance_that_two_alleles_are_one(seed):
    columns, twins, sex = random_tree(np.random.default_rng(seed), 40)
    parents = {i: (f, m) for i, f, m in zip(*columns, strict=True)}
    male, same = dict(zip(columns[0], sex == "M", strict=True)), {}
    for first, second in twins:
        same[second] = same.get(first, first)

    @cache
    def phi(i, j):  # parents have smaller ids than their children
        j, i = sorted((same.get(i, i), same.get(j, j)))
        if j == 0:
            return 0
        father, mother = parents[i]
        if i == j:
            return 1 if male[i] else (1 + phi(father, mother)) / 2
        return phi(mother, j) if male[i] else (phi(father, j) + phi(mother, j)) / 2

    found = kinship(*columns, twins=twins, sex=sex, chromosome="X").matrix.toarray()
    np.testing.assert_array_equal(found, [[phi(i, j) for j in columns[0]] for i in columns[0]])


def test_ids_may_start_again_in_each_family():
    people = simulate.families(seed=1)
    first = people.groupby("family").id.transform("min") - 1
    again = [
        (people[name] - first).where(people[name] > 0, 0) for name in ("id", "father", "mother")
    ]
    whole, found = (
        kinship(people.id, people.father, people.mother),
        kinship(*again, families=people.family),
    )
    assert (whole.matrix != found.matrix).nnz == 0
    assert found.labels[0] == f"{people.family[0]}/1"
    distinct = kinship(people.id, people.father, people.mother, families=people.family)
    assert distinct.labels.equals(whole.labels)
    formula, data = "Surv(time, status) ~ x + (1|family/id)", people.assign(id=again[0])
    fixed, given = {"family": 0, "family/id": 0.4}, Pedigree(*again, families=people.family)
    nested = coxme(formula, data, covariance={"family/id": given}, vfixed=fixed)
    plain = coxme("Surv(time, status) ~ x + (1|id)", people, covariance=2 * whole, vfixed=0.4)
    assert nested.loglik.integrated == pytest.approx(plain.loglik.integrated, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": [1, 2, 2]}, "Unknown father: '2/1'"),
        ({"families": [1, None, 1]}, "missing at position 1"),
        ({"families": [1, 1]}, "3 ids but 2 families"),
        ({"chromosome": "X"}, "needs each person's sex"),
        ({"chromosome": "Y"}, "'X'"),
        ({"chromosome": "X", "sex": ["M", "F", "?"]}, "unknown for 3"),
        ({"sex": [2, 1, 1]}, "father, but of the other sex: 1"),
        ({"sex": [1, 0, 0]}, "0 and 1"),
    ],
)
def test_bad_families_and_sexes(options, message):
    with pytest.raises(InputError, match=message):
        kinship([1, 2, 3], [0, 0, 1], [0, 0, 2], **options)
