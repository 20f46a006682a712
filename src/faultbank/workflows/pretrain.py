"""Training the shared network, on the tomorrows of made-up plants and on no real one."""

from dataclasses import asdict, dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.estimators.examples import Examples
from faultbank.estimators.mlp import Mlp, Network, OutputSettings
from faultbank.estimators.shared_network import SharedNetwork
from faultbank.training.false_alarms import LEAST_ODDS
from faultbank.training.tomorrows import Tomorrow, tomorrow_of

_HELD_OUT = 10  # one plant in so many is not trained on
_VALIDATED = 4  # of its cells, one in so many stops the training


@dataclass(frozen=True)
class Pretraining:
    plants: int = 560
    seed: int = 0
    layers: tuple[int, ...] = (48, 48)
    steps: int = 12_000
    learning_rate: float = 0.005
    penalty: float = 10.0  # as in `Examples.of`

    def carry_out(self, commit: str, executor: Executor) -> tuple[SharedNetwork, dict[str, float]]:
        """The network, and its mean figures on the plants that were held out."""
        from faultbank.estimators.train_mlp import train_network

        training, held_out = list[Examples](), list[Tomorrow]()
        plants = executor.map("Making plants", tomorrow_of, self.seed, range(self.plants))
        for number, plant in enumerate(filter(None, plants)):
            if number % _HELD_OUT:
                training.append(self._examples(plant))
            else:
                held_out.append(plant)
        some = [own._replace(sample=own.sample[::_VALIDATED]) for own in held_out]
        examples = Examples.pooled(training), Examples.pooled([*map(self._examples, some)])

        executor.report("Training the MLP", 0, 1)
        trained = train_network(*examples, self.layers, self.steps, self.learning_rate, self.seed)
        executor.report("Training the MLP", 1, 1)
        biases = tuple(own.ravel() for own in trained.network.biases)
        network = trained.network._replace(biases=biases)

        false_alarms, right = np.nanmean([_tried(network, plant) for plant in held_out], 0).tolist()
        origin = asdict(self) | {"commit": commit}
        shared = SharedNetwork(network, trained.curve, origin)
        return shared, {"false_alarm_rate": false_alarms, "right_fault_rate": right}

    def _examples(self, plant: Tomorrow) -> Examples:
        return Examples.of(*plant, _all_faults(plant), self.penalty)


def _all_faults(plant: Tomorrow) -> Array:
    return np.ones(len(plant.evidence.view.faults), dtype=bool)


def _tried(network: Network, plant: Tomorrow) -> tuple[float, float]:
    """The shares of healthy cells with an alarm, and of faulty ones that are named rightly."""
    sample, evidence = plant
    limit = OutputSettings().strength_at(np.log(LEAST_ODDS["shared"]))
    opinion = Mlp.of(network, evidence, _all_faults(plant), several=False).judge(sample.features)
    alarm = opinion.strength >= limit
    right = (alarm & (opinion.logits.argmax(axis=1) == sample.slot))[sample.single]
    return alarm[sample.untouched].mean(), right.mean()
