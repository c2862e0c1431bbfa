"""DIANA-PP's client as a Flower ClientApp. Its shift lives in the node's context."""

from functools import cache

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from scipy.sparse import csr_array
from scipy.special import expit

app = ClientApp()


@cache
def shards(path: str, clients: int) -> tuple[list, int]:
    """Read and split once in each worker process."""
    with np.load(path) as file:
        rows = csr_array((file["data"], file["indices"], file["indptr"]))
        signs = file["signs"]
    parts = np.array_split(np.random.default_rng(0).permutation(len(signs)), clients)
    return [(rows[part], rows[part].T.tocsr(), signs[part]) for part in parts], len(signs)


@app.train()
def train(message: Message, context: Context) -> Message:
    config, x = message.content["config"], message.content["model"]["x"].numpy()
    client, clients = context.node_config["partition-id"], context.node_config["num-partitions"]
    parts, count = shards(config["path"], clients)
    own, transposed, labels = parts[client]
    gradient = transposed @ (-labels * expit(-labels * (own @ x))) * (clients / count)
    gradient += config["l2"] * x

    known = "shift" in context.state
    shift = context.state["shift"]["h"].numpy().copy() if known else np.zeros(len(x))
    index = np.random.default_rng([config["round"], client]).choice(len(x), config["kept"], False)
    sent = (gradient[index] - shift[index]).astype(np.float32)
    shift[index] += sent
    context.state["shift"] = ArrayRecord({"h": Array(shift)})
    update = ArrayRecord({"values": Array(sent), "index": Array(index)})
    return Message(RecordDict({"update": update}), reply_to=message)
