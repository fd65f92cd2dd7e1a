"""The mod that puts a ClientApp's trained model on the air."""

from logging import WARNING

from flwr.app import ConfigRecord, Context, Message, MessageType
from flwr.clientapp.typing import ClientAppCallable
from flwr.common import log

_RECORD = "aircomp"  # `protocol.RECORD`, whose package would load the radio
_SAID = "aircomp.passed"
_PASSED = (
    "over_the_air got no request, so this node's models do not cross the air. That suits a baseline; otherwise, "
    "replace the ServerApp's strategy with aircomp_server.DigitalAirComp or AnalogAirComp"
)


def over_the_air(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Replace the model in a training reply with the IQ samples that carry it.

    Use it as ``ClientApp(mods=[over_the_air])`` or ``@app.train(mods=[over_the_air])``, before any mod that reads or
    changes the trained model. The reply's other records, and messages of other types, pass unchanged. An update that
    is not finite is refused. Under a strategy of Flower's own, the whole reply passes, and the node says so once.
    """
    if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
        return call_next(message, context)
    if _RECORD not in message.content.config_records:
        if _SAID not in context.state:
            context.state[_SAID] = ConfigRecord()
            log(WARNING, _PASSED)
        return call_next(message, context)
    # A deployment starts a process for every message, and only this kind has to pay for loading the radio.
    from .encoding import answer_request

    return answer_request(message, context, call_next)
