device_stats:
  _target_: pytorch_lightning.callbacks.DeviceStatsMonitor
