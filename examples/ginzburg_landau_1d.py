"""Solve the backward equation of a Ginzburg-Landau chain of 128 sites (Tang, Collis and Ying, section 4.2)."""

from _ginzburg_landau import arguments, learn, write_figures

from treenet import markov

args = arguments(__doc__)
if args.quick:
    sde = markov.GinzburgLandau(shape=(12,), lam=0.03, beta=0.25)
    paths, recipe, sites = {"n_paths": 10_000, "dt": 5e-3}, {"degree": 12, "max_rank": 6}, (4, 6)
else:
    sde = markov.GinzburgLandau(shape=(128,), lam=0.005, beta=1 / 20)
    paths, recipe, sites = {"n_paths": 60_000, "dt": 1e-3}, {"degree": 20, "max_rank": 10}, (15, 25)

recipes = {"paper's recipe": {"method": "paper", **recipe}}
if args.auto:
    recipes["automatic settings"] = {}
operators = {name: learn(sde, name, **paths, **settings) for name, settings in recipes.items()}

# The paper counts sites from 1.
write_figures(operators, {site: site - 1 for site in sites}, "ginzburg_landau_1d", args)
