"""How often a 1% channel error breaks an ordinary and a robust design. Draws channel_errors.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import isacjax as ij


def main(quick: bool = False):
    elements, samples = (16, 100) if quick else (100, 10_000)
    problem = ij.paper_problem(jax.random.key(0), elements)
    channels = problem.channels
    radius = 0.01 * jnp.linalg.norm(channels.bs_users, axis=1)
    errors = jax.random.normal(jax.random.key(1), (samples, *channels.bs_users.shape), complex)
    errors *= (radius / jnp.linalg.norm(errors, axis=2))[..., None]

    def least_sinr(error, design):
        wrong = channels.replace(bs_users=channels.bs_users + error)
        return ij.sinr(problem.replace(channels=wrong), design).min()

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, posed in {"ordinary": problem, "robust": problem.replace(user_error=radius)}.items():
        solution = ij.solve(posed, ij.InteriorPoint())
        sinr_db = ij.to_db(jax.vmap(least_sinr, (0, None))(errors, solution.design))
        worst = ij.to_db(ij.worst_case_sinr(problem, solution.design, radius).min())
        print(
            f"{name}: gain {ij.to_dbm(solution.gain):.2f} dBm, worst-case SINR {worst:.2f} dB, "
            f"{(sinr_db < 10).mean():.1%} of {samples} errors break a user's limit"
        )
        ax.hist(sinr_db, bins=60, alpha=0.7, label=name)
    ax.axvline(10, color="k", linestyle="--", label="limit")
    ax.set(xlabel="least SINR over the users (dB)", ylabel="sampled errors")
    ax.legend()
    figure.savefig("channel_errors.png", dpi=100)


if __name__ == "__main__":
    main()
