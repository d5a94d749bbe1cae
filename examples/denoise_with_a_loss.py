"""Gradient descent on a metric moves a noisy photograph toward its reference.

Usage: python examples/denoise_with_a_loss.py [METRIC]
"""

import sys

import jax
import numpy as np
import optax
import skimage.data

import jiqa


def restore(scorer: jiqa.Scorer, noisy: np.ndarray, reference: np.ndarray, steps: int = 40) -> np.ndarray:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps), eps=1e-12)  # a mean's gradients are tiny

    @jax.jit
    def step(image: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimizer.update(jax.grad(scorer.loss)(image, reference), state)
        return (image + updates).clip(0, 1), state

    image, state = noisy, optimizer.init(noisy)
    for _ in range(steps):
        image, state = step(image, state)
    return np.asarray(image)


def noisy_photograph() -> tuple[np.ndarray, np.ndarray]:
    reference = np.float32(skimage.data.astronaut()[32:208, 128:304] / 255)
    noise = np.random.default_rng(0).standard_normal(np.shape(reference), np.float32)
    return np.clip(reference + 0.08 * noise, 0, 1), np.asarray(reference)


if __name__ == "__main__":
    metric = jiqa.load(sys.argv[1] if len(sys.argv) > 1 else "ssim")
    before, original = noisy_photograph()
    after = restore(metric, before, original)
    print(f"{metric.name}: {metric(before, original):.4f} -> {metric(after, original):.4f}")
