"""Solve the backward equation of a 16 x 16 Ginzburg-Landau lattice (Tang, Collis and Ying, section 4.3)."""

from _ginzburg_landau import arguments, learn, write_figures

from treenet import markov

args = arguments(__doc__)
if args.quick:
    sde = markov.GinzburgLandau(shape=(4, 4), lam=0.06, beta=0.4)
    paths, recipe, sites = {"n_paths": 10_000, "dt": 1e-2}, {"degree": 10, "max_rank": 6}, [(2, 2), (3, 3)]
else:
    sde = markov.GinzburgLandau(shape=(16, 16), lam=0.03, beta=1 / 5)
    paths, recipe, sites = {"n_paths": 60_000, "dt": 1e-3}, {"degree": 10, "max_rank": 15}, [(5, 5), (8, 8)]

recipes = {"paper's recipe": {"method": "paper", **recipe}}
if args.auto:
    recipes["automatic settings"] = {}
operators = {name: learn(sde, name, **paths, **settings) for name, settings in recipes.items()}

# The paper counts rows and columns from 1; the coordinates are the sites in row-major order.
columns = {(i, j): (i - 1) * sde.shape[1] + j - 1 for i, j in sites}
write_figures(operators, columns, "ginzburg_landau_2d", args)
