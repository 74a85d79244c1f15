"""A gradient-trained method from outside the package: the example's, with a loss of its own."""

import json

from examples.own_method import Voters, Voting
from wesn.experiments import predict, train


class LoneVoters(Voters):
    def loss(self, batch):
        votes = self.transmit(batch.windows, {})[0]
        return sum(batch.cross_entropy(own) for own in votes.unbind(1))  # each node must be right alone


class LoneVoting(Voting):
    def train(self, setting, stages):
        protocol = setting.data.protocol
        network = LoneVoters(setting.data.layout, setting.candidates, protocol.n_times, len(protocol.classes))
        stages.fit("vote", stages.task(network, learning_rate=0.05), self.epochs)
        return network


def test_it_gets_metrics_a_report_predictions_and_a_graph_per_node(recordings, tmp_path):
    run = train(options={"data.path": recordings, "method": LoneVoting, "method.epochs": 30}, out=tmp_path)
    assert run.metrics["test/accuracy"] > 0.9
    assert run.metrics["test/words_per_second"] == 4 * 2
    assert f"{run.metrics['test/accuracy']:.3f}" in (tmp_path / "report.html").read_text()
    devices = json.loads((tmp_path / "onnx/manifest.json").read_text())["devices"]
    assert [device["name"] for device in devices] == ["node_0", "node_1", "node_2", "node_3", "fusion_centre"]
    rows, exported = (
        predict(tmp_path, [recordings], trust_code=True),
        predict(tmp_path / "onnx", [recordings]),
    )
    assert [row.label for row in rows] == [row.label for row in exported]
    assert exported.passed.bits == len(rows) * 4 * 2 * 32
