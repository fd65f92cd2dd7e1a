"""ShuffleNet V2 for small images. A module of its own, because importing torchvision takes seconds."""

import torch
from torch import nn
from torchvision.models.shufflenetv2 import InvertedResidual, ShuffleNetV2


class _ChannelsLastUnit(InvertedResidual):
    """torchvision's unit with the same result, whose channel shuffle keeps tensors channels-last."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.stride == 1:
            left, right = (half.permute(0, 3, 1, 2) for half in x.permute(0, 2, 3, 1).chunk(2, dim=3))
            right = right.contiguous(memory_format=torch.channels_last)
        else:
            left, right = self.branch1(x), x
        pairs = torch.stack([half.permute(0, 2, 3, 1) for half in (left, self.branch2(right))], dim=4)
        return pairs.flatten(3).permute(0, 3, 1, 2)


def shufflenet(classes: int) -> nn.Module:
    """ShuffleNet V2 1.0x, with stride 1 in the first convolution."""
    model = ShuffleNetV2([4, 8, 4], [24, 116, 232, 464, 1024], classes, _ChannelsLastUnit)
    model.conv1[0].stride = (1, 1)
    return model
