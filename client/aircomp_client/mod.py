"""The mod that puts a ClientApp's trained model on the air."""

from flwr.app import Context, Message, MessageType
from flwr.clientapp.typing import ClientAppCallable


def over_the_air(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Replace the model in a training reply with the IQ samples that carry it.

    Use it as ``ClientApp(mods=[over_the_air])`` or ``@app.train(mods=[over_the_air])``, before any mod that reads or
    changes the trained model. The reply's other records, and messages of other types, pass unchanged. An update that
    is not finite is refused.
    """
    if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
        return call_next(message, context)
    # A deployment starts a process for every message, and only this kind has to pay for loading the radio.
    from .encoding import answer_order

    return answer_order(message, context, call_next)
