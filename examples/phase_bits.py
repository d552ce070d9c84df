"""What phase shifters of few bits cost, beside the law for rounding. Draws phase_bits.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import isacjax as ij


def main(quick: bool = False):
    elements, draws, all_bits = (16, 2, [1]) if quick else (100, 10, [1, 2, 3, 4])
    keys = jax.random.split(jax.random.key(0), draws)

    def gains(bits):
        problems = [ij.paper_problem(key, elements, phase_bits=bits) for key in keys]
        return np.array([ij.solve(problem, ij.InteriorPoint()).gain for problem in problems])

    continuous = gains(None)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for bits in all_bits:
        shares = gains(bits) / continuous
        print(f"{bits} bits: a median of {np.median(shares):.1%} of the continuous gain")
        (dots,) = ax.plot(np.full(draws, bits), shares, "o", color="C0", alpha=0.5)
    (law,) = ax.plot(all_bits, np.sinc(0.5 ** np.array(all_bits)) ** 2, "k_--", markersize=16)
    ax.legend([dots, law], ["one draw, all limits met", "(sin(π/2ᵇ) / (π/2ᵇ))²"], loc="lower right")
    ax.set(xlabel="bits b", ylabel="share of the continuous gain", xticks=all_bits)
    ax.grid(alpha=0.3)
    figure.savefig("phase_bits.png", dpi=100)


if __name__ == "__main__":
    main()
