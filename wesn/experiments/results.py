"""The final evaluation of a trained network."""

from wesn.experiments.stages import Stages
from wesn.models.network import Network
from wesn.reports.run_report import Results
from wesn.tasks.scores import accuracy_interval


def evaluate(network: Network, stages: Stages) -> Results:
    """Validation and test metrics, and the test windows' outcomes."""
    data, metrics = stages.data, {}
    n_trials = {split: len({cut.trial for cut in cuts}) for split, cuts in data.cuts.items()}
    for split in ("val", "test"):
        task = stages.evaluate(network, split)
        values = {name: value.item() for name, value in task.results().items()}
        values["accuracy_low"], values["accuracy_high"] = accuracy_interval(
            values["accuracy"], n_trials[split]
        )
        labels = task.scores.outcomes()["labels"]
        values |= {"chance": int(labels.bincount().max()) / len(labels), "n_trials": n_trials[split]}
        metrics |= {f"{split}/{name}": values[name] for name in sorted(values)}
    return Results(
        metrics=metrics,
        outcomes={name: values.numpy() for name, values in task.scores.outcomes().items()},
        per_node={name: values.numpy() for name, values in task.cost.per_node().items()},
        history=stages.history.rows,
        stages=stages.history.stages,
        layout=network.layout,
        nodes=network.nodes,
        protocol=data.protocol,
        hardware=stages.hardware,
        n_trials=n_trials,
        held_out=data.held_out,
        simulated=data.simulated,
    )
