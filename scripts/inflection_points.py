"""Inflection points of a frequency response: the algebraic example of the paper's section 2.

Two copies of x'' + 2ζx' + x = cos ωt are driven at frequencies that differ by ε. The difference Δ
of their amplitudes has a fold where the response curve has an inflection point, as ε → 0.
Each copy has the response x = a cos ωt + b sin ωt, with the amplitude c and the frequency w = ω.
The folds get ten decimals, since the paper cuts them off after eight and does not round.

    python scripts/inflection_points.py        (a few seconds)
"""

import torus

problem = torus.Problem(tolerance=1e-12).add_parameters(eps=0.01, zeta=0.1)
problem.add_variables(a1=-0.49, b1=4.9, c1=4.9, w1=1.01, a2=0, b2=5, c2=5, w2=1)
for i in (1, 2):
    problem.add_zero(f"amplitude{i}", f"c{i}^2 - a{i}^2 - b{i}^2")
    problem.add_zero(f"cosine{i}", f"(1 - w{i}^2)*a{i} + 2*zeta*w{i}*b{i} - 1")
    problem.add_zero(f"sine{i}", f"(1 - w{i}^2)*b{i} - 2*zeta*w{i}*a{i}")
problem.add_zero("detuning", "w1 - w2 - eps")
problem.add_monitor("Delta", "c1 - c2").add_monitor("mean", "(w1 + w2)/2")
print("dimensional deficit:", problem.deficit)

solution = problem.fix(mean=1.005).solve()
eta = solution.sensitivities.eta("Delta")
print(f"at mean frequency {solution['mean']}: Delta = {solution['Delta']:.8f}")
print(f"eta (mean, eps, zeta) = ({eta['mean']:.8f}, {eta['eps']:.8f}, {eta['zeta']:.8f})")

for end in (0.5, 2.5):
    for fold in problem.follow("mean", end, folds="Delta").of_type("fold"):
        print(f"fold at mean frequency {fold['mean']:.10f}: Delta = {fold['Delta']:.8f}")
