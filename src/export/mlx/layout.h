#pragma once

#include "export/scheme.h"

// How mlx-lm names a model's tensors and reads its config. tests/interop/test_mlx.py holds all of it against mlx-lm.

namespace vqround {

/// The tensor that holds `tensor` once mlx-lm has sanitized a checkpoint. Experts are stacked there, and matrices that
/// a checkpoint fuses are joined row after row.
std::string mlx_name(const Checkpoint& model, const TensorSpec& tensor);

/// What mlx-lm has added to the stored weights of the model's norms, by those tensors' names.
std::map<std::string, double> mlx_gain_offsets(const ModelConfig& config);

/// Throws InputError, with the cause, if mlx-lm lacks the model's family or would run it wrongly.
void check_fits_mlx(const Checkpoint& source);

/// Tells the user of the contexts in which mlx-lm differs from transformers.
void remark_on_mlx(const ModelConfig& config);

/// The config.json from which mlx-lm builds the same model, with each matrix's width.
Json mlx_config(const Checkpoint& source, const Scheme& scheme);

}  // namespace vqround
