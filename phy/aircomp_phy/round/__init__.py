"""One round of federated averaging over the air, with no Flower in it. Start at `steps.run_round`."""
