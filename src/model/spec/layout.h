#pragma once

#include "model/spec/config.h"

namespace vqround {

/// The matrices of all blocks, in the order in which they run.
std::vector<MatrixSpec> all_matrices(const ModelConfig& config);

constexpr MatrixId embedding_id = {outside_blocks, 0};
constexpr MatrixId head_id = {outside_blocks, 1};
constexpr MatrixId per_layer_embedding_id = {outside_blocks, 2};

/// The embedding and, unless it is tied, the head, with those ids.
std::vector<MatrixSpec> token_embeddings(const ModelConfig& config);

/// Those, and the per-layer embedding if the model has one: all the matrices with a row for each token.
std::vector<MatrixSpec> all_embeddings(const ModelConfig& config);

/// A matrix's weight, and its bias.
TensorSpec weight_tensor(const MatrixSpec& matrix);
TensorSpec bias_tensor(const MatrixSpec& matrix);

/// Every tensor of the model but the weights of all_matrices(). A tied head is not among them.
/// The work directory's keys and the layout of GGUF files follow this order, so it must not change.
std::vector<TensorSpec> float_tensors(const ModelConfig& config);

/// The float tensors, and then the matrices' weights.
std::vector<TensorSpec> all_tensors(const ModelConfig& config);

/// Whether a stored tensor of this name lies within the decoder's blocks, whichever prefix they have.
bool lies_in_decoder(const ModelConfig& config, const std::string& stored_name);

/// Whether a stored tensor of this name belongs to a head for another task than language, such as a classifier's.
bool is_task_head(const std::string& stored_name);

/// Whether a stored tensor of this name belongs to a draft head, which may be stored as one more block.
bool is_draft_tensor(const ModelConfig& config, const std::string& stored_name);

bool has_experts(const ModelConfig& config);
bool has_recurrence(const ModelConfig& config);

/// Whether GGUF has the columns of any matrix in another order than a checkpoint has.
bool gguf_moves_columns(const ModelConfig& config);

/// The shape that a GGUF file gives `tensor`, if it holds that alone.
std::vector<int64_t> gguf_shape(const TensorSpec& tensor);

/// The shapes of the two tensors that a GGUF file splits `tensor` into.
std::array<std::vector<int64_t>, 2> split_shapes(const TensorSpec& tensor);

/// How many numbers the model has, without the buffers of integers. A tied head counts once.
int64_t parameter_count(const ModelConfig& config);

/// The most inputs that any branch's writer has.
int64_t widest_writer(const ModelConfig& config);

}  // namespace vqround
