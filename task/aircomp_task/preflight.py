"""The model's preflight check on a tiny batch: rejects a model that cannot train, and warns of likely surprises."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from .dataset import Dataset
from .errors import DataError
from .network import Network
from .parts import Part
from .processor import find_processor
from .scores import scores_in, tensors_in
from .seeding import seeded
from .snapshot import Snapshot
from .state import get_arrays, tied_names
from .torch_defaults import standard_torch

_MOST_NAMES = 3


@dataclass(frozen=True)
class Findings:
    """The result of a model's preflight check: its tied weights, its frozen parameters, and warnings."""

    tied: dict[str, str]
    frozen: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class _Trial:
    findings: Findings
    results: list[np.ndarray]
    grown: list[str]


def check_model(part: Part, data: Dataset, seed: int, threads: int) -> Findings:
    """Run the preflight check. A custom model is built and run twice, and must give the same results both times."""
    notes = [] if part.built_in else _overruled_defaults(part)
    trials = []
    for _ in range(1 if part.built_in else 2):
        try:
            with standard_torch(threads):
                trials.append(_try(part, data, seed))
        except Exception as error:
            for note in notes:
                error.add_note(note)
            raise
    first = trials[0]
    if not _same(first.results, trials[-1].results):
        cause = f"it may read {_listed(first.grown)}, to which it adds items" if first.grown else ""
        raise part.error(
            "gives different results for the same seed: "
            f"{cause or 'it draws from an unseeded generator, or keeps hidden state'}; "
            "keep its state in the model, and draw from the global generators of torch, NumPy or Python"
        )
    return Findings(first.findings.tied, first.findings.frozen, [*notes, *first.findings.warnings])


def _overruled_defaults(part: Part) -> list[str]:
    """Return a warning if torch's default dtype is not float32: the user may expect the model to have that dtype."""
    if (dtype := torch.get_default_dtype()) == torch.float32:
        return []
    problem = (
        f"is built under float32, not under this process's default of {dtype}; "
        f"to use that dtype, return model.to({dtype})"
    )
    return [str(part.error(problem))]


def _try(part: Part, data: Dataset, seed: int) -> _Trial:
    with Snapshot(part.function) as snapshot:
        network = Network(part, data, seed, snapshot)
        arrays, tied = get_arrays(network.model), tied_names(network.model)
        for name, array in arrays.items():
            if np.isnan(array).any():
                raise part.error(f"starts with NaN in {name}")
        buffers = {name: each.clone() for name, each in network.model.named_buffers() if name not in arrays}
        scores, has_other_outputs = _run(network)
        if odd := arrays.keys() ^ network.model.state_dict().keys():
            raise part.error(f"adds or removes {min(odd)} in its state as it runs; create it in the constructor")
        fixed = [
            name for name, each in network.model.named_parameters(remove_duplicate=False) if not each.requires_grad
        ]
        after = get_arrays(network.model) if fixed else {}
        frozen = [name for name in fixed if name in arrays and np.array_equal(arrays[name], after[name])]
        now = dict(network.model.named_buffers())
        unsaved = [name for name, before in buffers.items() if name in now and not _same_tensor(before, now[name])]

    problems = []
    # A lazy layer only learns its sizes, and a layer with extra state saves its attributes itself.
    exempt = ("Lazy", *(f"{type(layer).__name__}." for layer in network.model.modules() if _has_extra_state(layer)))
    counters = [name for name in snapshot.changed if not name.startswith(exempt)]
    if forgotten := [*counters, *unsaved]:
        problems.append(
            f"changes {_listed(forgotten)} outside its state dict, so each device starts each round from the initial "
            "value; to carry a value from round to round, keep it in a persistent buffer"
        )
    if snapshot.grown:
        problems.append(f"adds items to {_listed(snapshot.grown)}; if it reads them, results depend on earlier calls")
    if network.reuses_weights:
        problems.append("reuses weights that existed before it was built, so their initial values ignore the seed")
    if has_other_outputs:
        problems.append("returns more than its scores; the loss is the cross-entropy of the scores alone")
    warnings = [str(part.error(problem)) for problem in problems]
    return _Trial(Findings(tied, frozen, warnings), [*arrays.values(), *scores], snapshot.grown)


def _run(network: Network) -> tuple[list[np.ndarray], bool]:
    """Run one evaluation and one backward pass.

    Return the scores of both, and whether the training output had other tensors that require gradients.
    """
    model, part = network.model, network.part
    images, labels = network.trial_batch()
    try:
        with seeded(0):
            model.eval()
            with torch.no_grad():
                tested = _finite(network.scores(images), part)
            model.train()
            model.zero_grad()
            output = network.output(images)
            trained = _finite(scores_in(output, len(images), network.data.classes, part), part)
            if trained.requires_grad:
                cross_entropy(trained, torch.from_numpy(labels).to(network.device)).backward()
    except Exception as error:
        if not isinstance(error, DataError):
            error.add_note(f"The model {part.name} failed its preflight check on a batch of shape {images.shape}.")
        raise
    gradients = [weight.grad for weight in model.parameters() if weight.grad is not None]
    model.zero_grad()
    if not gradients:
        raise part.error("has no trainable parameter that its output depends on")
    if any(gradient.to_dense().isnan().any() for gradient in gradients):
        raise part.error("has NaN in its gradients")
    has_other_outputs = sum(tensor.requires_grad for tensor in tensors_in(output)) > 1
    return [scores.cpu().double().numpy(force=True) for scores in (tested, trained)], has_other_outputs


def _has_extra_state(layer: nn.Module) -> bool:
    return type(layer).get_extra_state is not nn.Module.get_extra_state


def _finite(scores: torch.Tensor, part: Part) -> torch.Tensor:
    if not scores.isfinite().all():
        raise part.error("returns NaN or infinity")
    return scores


def _same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Whether two checks gave the same results. A GPU gets a tolerance, since it may add in any order."""
    tolerance = 1e-2 if find_processor().is_gpu else 0
    return [each.shape for each in first] == [each.shape for each in second] and all(
        np.allclose(one, other, tolerance, tolerance) for one, other in zip(first, second, strict=True)
    )


def _same_tensor(first: torch.Tensor, second: torch.Tensor) -> bool:
    return torch.equal(first.to_dense(), second.to_dense())


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join(names[:_MOST_NAMES]) + " and more" * (len(names) > _MOST_NAMES)
