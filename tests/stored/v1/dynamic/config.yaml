format_version: 1
seed: 0
logger: csv
data:
  class_path: wesn.datamodules.Folder
  init_args:
    path: pairs
    montage: null
    file_sfreq: null
    unit: null
    rescale: null
    channel_names: null
    events_file: null
    events: null
    start_s: 0.0
    window_s: null
    stride_s: null
    highpass_hz: 1.0
    lowpass_hz: null
    sfreq: null
    reject_uv: null
    channels: null
    split_by: run
    test_fraction: 0.2
    val_fraction: 0.2
    test_subjects: null
    split_seed: 0
    mirror: null
    batch_size: 32
    num_workers: 0
    cache_dir: null
nodes:
  kind: pairs
  max_distance_m: null
  references: null
  n_channels: null
  distance_m: null
budget:
  nodes: 3
  rate: null
  battery_days: null
model:
  selector:
    class_path: wesn.models.GumbelSelector
    init_args:
      start_temperature: 10.0
      end_temperature: 0.5
      overlap_weight: 0.1
  denoiser: null
  encoder: null
  teacher: null
  scaler:
    class_path: wesn.models.Compander
    init_args:
      strength: 0.75
  scorer:
    class_path: wesn.models.FeedbackScorer
    init_args:
      n_summary: 10
      n_hidden: 50
  gate:
    class_path: wesn.models.Gate
    init_args:
      sharpness: 3.0
      capacity: 10.0
      adaptation: 0.5
  dsf:
    class_path: wesn.models.DSF
    init_args:
      n_hidden: 50
  decoder:
    class_path: wesn.models.MSFBCNN
    init_args:
      kernel_sizes:
      - 65
      - 41
      - 27
      - 17
      n_temporal_filters: 10
      n_spatial_filters: 10
      pool_length: 75
      pool_stride: 15
      dropout: 0.5
      frame_sparsity: 0.02
method:
  class_path: wesn.experiments.methods.Learned
  init_args:
    search: null
    search_lags: 3
    band_power_start: true
    match_traffic: false
    epochs:
      select: 55
      decode: 40
      gate: 20
      tune: 0
      min_steps: 500
    augmentation:
      background: 0.7
      shift: 0.05
      corruption: 0.0
    faults:
      noisy: 0.0
      dead: 0.0
      lost: 0.0
    learning_rate: 0.005
    selector_learning_rate: 0.15
    weight_decay: 0.05
hardware:
  preset: thesis
  word_bits: null
  compute_j_per_operation: null
  transmit_j_per_bit: null
  receive_j_per_bit: null
  amplifier_j_per_bit: null
  path_loss: null
  sensing_w_per_channel: null
  battery_wh: null
  operations_per_second: null
  link_bits_per_second: null
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  max_epochs: 15
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: false
  enable_progress_bar: true
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
