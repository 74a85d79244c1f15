"""MSFBCNN layer by layer, as published: the reference for the fast form."""

import torch
from torch import nn


class PlainMSFBCNN(nn.Module):
    def __init__(self, n_chans, n_outputs, n_times, kernel_sizes=(65, 41, 27, 17), dropout=0.5):
        super().__init__()
        n_maps = 10 * len(kernel_sizes)
        self.temporal = nn.ModuleList(
            nn.Conv2d(1, 10, (1, size), padding="same", bias=False) for size in kernel_sizes
        )
        self.temporal_norm = nn.BatchNorm2d(n_maps)
        self.spatial = nn.Conv2d(n_maps, 10, (n_chans, 1), bias=False)
        self.spatial_norm = nn.BatchNorm2d(10)
        self.pool = nn.AvgPool2d((1, 75), (1, 15))
        self.dropout = nn.Dropout(dropout)
        self.classifier = nn.Linear(10 * ((n_times - 75) // 15 + 1), n_outputs)

    def forward(self, x):
        x = x[:, None].contiguous(memory_format=torch.channels_last)
        maps = self.temporal_norm(torch.cat([conv(x) for conv in self.temporal], dim=1))
        maps = self.spatial_norm(self.spatial(maps))
        features = self.pool(maps.square()).clamp_min(1e-6).log()
        return self.classifier(self.dropout(features.flatten(1)))
