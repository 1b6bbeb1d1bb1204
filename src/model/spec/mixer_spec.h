#pragma once

#include <array>
#include <variant>

#include "model/spec/tensor_spec.h"

// What turns the outputs of a branch's readers into the input of its writer. model/nn/mixers.h runs these specs.
// They name a norm, a matrix or a constant by its index in the block's list, and a rope by that in ModelConfig::ropes.

namespace vqround {

enum class Activation { silu, relu, relu_squared, gelu, gelu_tanh, sigmoid };

/// Makes one vector of each group of `size` neighbouring tokens: their mean, or their sum by a learned softmax.
struct PoolSpec {
  int64_t size = 1;
  int64_t projection = 0;  ///< A constant that makes each token's vector of the branch's input.
  std::optional<int64_t> token_norm = {}, group_norm = {};
  /// Constants: a matrix that gives the softmax's logits, and their bias [size, width] by the place in the group.
  std::optional<int64_t> gate = {}, place_bias = {};
  /// Each token has two vectors. Its first goes to the next group, and its second to its own.
  bool overlaps = false;
};

/// Scores each group of tokens for each query, with a few small heads that share one key.
struct IndexerSpec {
  int64_t heads = 0, head_size = 0;
  int64_t query = 0;  ///< A constant. It reads what the branch's inner matrices read, or else the branch's input.
  std::optional<int64_t> query_norm = {};
  std::optional<int64_t> head_weights = {};  ///< A constant [heads, D]. Without it, all heads count alike.
  PoolSpec keys = {};
  std::optional<int64_t> rope = {};
};

/// Sparse attention: a query sees only the `budget` best of the complete groups of tokens before it.
struct SelectionSpec {
  int64_t group_size = 1;
  int64_t budget = 0;
  std::optional<IndexerSpec> indexer = {};  ///< A block without one takes the choice of an earlier block from `shared`.
  std::optional<Lane> shared = {};
};

/// Causal softmax attention.
struct AttentionSpec {
  int64_t heads = 0;
  int64_t kv_heads = 0;
  int64_t head_size = 0;
  OutputRange query = {};
  std::optional<OutputRange> key = {}, value = {};  ///< A block without them reads both from `shared`.
  std::optional<Lane> shared = {};                  ///< Keys and then values, which several blocks attend to.
  /// Each is as wide as one head, or as all of them.
  std::optional<int64_t> query_norm = {}, key_norm = {}, value_norm = {};
  std::optional<int64_t> rope = {};
  std::optional<double> scale = {};  ///< Of the scores, if that is not 1 / √head_size.
  int64_t window = 0;                ///< How far back a token sees; 0 is all the way.
  /// Each head's query is followed by as many values, whose sigmoid multiplies that head's output.
  bool is_gated = false;
  double score_cap = 0;               ///< If positive, the scores are cap × tanh(scores / cap).
  std::optional<int64_t> sinks = {};  ///< A constant [heads]: the score of one more key, whose value is zero.
  std::optional<SelectionSpec> selection = {};
};

/// DeepSeek's attention, in which all heads' keys and values come from one short vector for each token.
struct LatentAttentionSpec {
  int64_t heads = 0;
  /// A head's query and key have `plain_size` values without positions, and then those that the rope turns.
  int64_t plain_size = 0, rotated_size = 0, value_size = 0;
  OutputRange query = {};
  OutputRange latent = {};       ///< Before its norm.
  OutputRange rotated_key = {};  ///< All heads share it.
  int64_t latent_norm = 0;
  int64_t expansion = 0;  ///< A constant that gives each head's plain key, and then its value.
  std::optional<int64_t> rope = {};
  double scale = 1;
  std::optional<SelectionSpec> selection = {};
};

/// DeepSeek V4's attention. One vector is every head's key and value. A query sees those of the tokens in its window,
/// and one for each complete group of tokens before it.
struct CompressedAttentionSpec {
  int64_t heads = 0;
  int64_t head_size = 0;
  OutputRange query = {}, key = {};
  int64_t query_norm = 0, key_norm = 0;
  int64_t rope = 0;
  int64_t window = 0;
  int64_t sinks = 0;
  std::optional<PoolSpec> groups = {};
  std::optional<SelectionSpec> selection = {};
  /// A constant [parts × rank, heads × head size / parts], which narrows each part of the heads by rows of its own.
  int64_t narrowing = 0, parts = 1;
};

/// Changes a gated MLP to silu(sharpness × gate) / sharpness × (up + up_offset), with the gate at most `limit` and up
/// within ±`limit`.
struct GateBounds {
  double limit = 0;  ///< Zero leaves the MLP as it is.
  double sharpness = 1;
  double up_offset = 0;
};

/// activation(gate) × up, or activation(up) without a gate.
struct MlpSpec {
  Activation activation = Activation::silu;
  std::optional<OutputRange> gate;
  OutputRange up;
  GateBounds bounds = {};
};

/// activation(gate) × an embedding of the token that is this block's own. That embedding is the sum of a normalized
/// `projection` of the model's embedding, which ModelConfig::token_lane carries, and of the token's values in
/// ModelConfig::per_layer_embedding from `first_column` on.
struct TokenGateSpec {
  Activation activation = Activation::gelu_tanh;
  OutputRange gate;
  int64_t first_column = 0;
  int64_t projection = 0;
  int64_t norm = 0;
};

/// Qwen3.5's gated delta net: a short convolution over the tokens, the recurrence of model/nn/delta_rule.h, and a gate.
struct DeltaNetSpec {
  int64_t key_heads = 0;
  int64_t value_heads = 0;
  int64_t key_size = 0;
  int64_t value_size = 0;
  int64_t taps = 0;  ///< How many tokens the convolution sees.
  Activation activation = Activation::silu;
  OutputRange signals = {};  ///< Queries, keys and values, before the convolution.
  OutputRange gate = {};
  int64_t norm = 0;
  /// These are constants. The first two are matrices [value heads, D] that read the branch's input.
  int64_t strength = 0, step = 0, step_bias = 0, log_rate = 0, convolution = 0;
  Activation gate_activation = Activation::silu;
};

/// A delta net in which each channel of a key decays at a rate of its own, as in GLM-5 Next.
struct ChannelDeltaNetSpec {
  int64_t heads = 0;
  int64_t head_size = 0;
  int64_t taps = 0;
  Activation activation = Activation::silu;
  std::array<OutputRange, 3> signals = {};  ///< Queries, keys and values, each before its one of the `convolutions`.
  std::array<int64_t, 3> convolutions = {};
  int64_t norm = 0;
  /// These are constants. The steps and the gate each come from the branch's input through two thin matrices.
  int64_t strength = 0, step_down = 0, step_up = 0, step_bias = 0, log_rate = 0, gate_down = 0, gate_up = 0;
  double least_log_decay = 0;  ///< If negative, a sigmoid keeps the logarithm of each decay above it.
};

/// Mamba-2: a short convolution over the tokens, the recurrence of model/nn/state_space.h, a gate and a norm.
struct MambaSpec {
  int64_t heads = 0;
  int64_t head_size = 0;
  int64_t groups = 0;  ///< The heads of a group share their keys and queries, which Mamba calls B and C.
  int64_t key_size = 0;
  int64_t taps = 0;
  Activation activation = Activation::silu;
  OutputRange gate = {}, signals = {}, step = {};  ///< The signals are values, keys and queries.
  int64_t norm = 0;
  int64_t convolution = 0, step_bias = 0, log_rate = 0, skip = 0;  ///< These are constants.
  std::optional<int64_t> convolution_bias = {};
};

/// Qwen4's embedding of the last few tokens. Each head hashes them to a row of ModelConfig::per_layer_embedding. Those
/// rows are gated by each stream, convolved over the tokens, and added to the streams. Its branch has no matrices.
struct NgramSpec {
  int64_t length = 0;                   ///< Of the longest n-gram. Each length from 2 on has equally many heads.
  std::vector<int64_t> head_rows = {};  ///< How many rows each head has, after those of the heads before it.
  int64_t boundary = 0;                 ///< The token that ends a text, and stands for all tokens before one.
  int64_t taps = 0;
  int64_t multipliers = 0, key = 0, value = 0, convolution = 0;  ///< These are constants.
  int64_t key_norm = 0, query_norm = 0, signal_norm = 0;
};

/// The matrices of an MLP.
struct ExpertSpec {
  std::optional<int64_t> gate = {};
  int64_t up = 0, down = 0;

  std::vector<int64_t> readers() const { return gate ? std::vector{*gate, up} : std::vector{up}; }
};

enum class Scoring { softmax, sigmoid, root_of_softplus };

/// How a router's logits become a choice of experts, and their weights.
struct Routing {
  Scoring scoring = Scoring::softmax;
  bool normalizes = true;  ///< The chosen experts' weights are made to sum to 1,
  double scale = 1;        ///< and are then multiplied by this.
  /// The choice is made within `chosen_groups` of the `groups`, which compete by the sum of their `group_votes` best.
  int64_t groups = 1, chosen_groups = 1, group_votes = 2;
  /// Constants [experts], of which the first is added to the logits, and the second to the scores for the choice alone.
  std::optional<int64_t> logit_bias = {}, choice_bias = {};
  std::optional<int64_t> choice_of_token = {};  ///< A constant [V, chosen] that makes the choice by the token's id.
};

/// A router gives each token `chosen` of the `routed` experts, and sums their outputs by its weights.
/// The experts have their own readers and writers, so the branch has none.
struct ExpertsSpec {
  Activation activation = Activation::silu;
  std::vector<ExpertSpec> routed = {};
  int64_t chosen = 0;
  Routing routing = {};
  int64_t router = 0;                       ///< A constant [experts, D].
  std::optional<ExpertSpec> shared = {};    ///< An expert that every token goes through.
  std::optional<int64_t> shared_gate = {};  ///< A constant [1, D]. The sigmoid of its output is that expert's weight.
  GateBounds bounds = {};

  /// Constants that lead into a space narrower than the stream, in which the routed experts work, and out of it.
  struct Latent {
    int64_t down = 0, up = 0;
  };
  std::optional<Latent> latent = {};

  /// Gemma 4's routed experts and its router do not read the branch's input, but the stream after norms of their own.
  struct OwnNorms {
    int64_t routed_input = 0, routed_output = 0, shared_output = 0, router_input = 0;
    int64_t router_gain = 0;    ///< A constant [D], which is divided by √D.
    int64_t expert_scales = 0;  ///< A constant [experts], which multiplies their weights.
  };
  std::optional<OwnNorms> own_norms = {};
};

using MixerSpec = std::variant<AttentionSpec, LatentAttentionSpec, CompressedAttentionSpec, MlpSpec, TokenGateSpec,
                               DeltaNetSpec, ChannelDeltaNetSpec, MambaSpec, NgramSpec, ExpertsSpec>;

/// What the code outside a mixer needs to know of it.
struct MixerTraits {
  /// The outputs that the writer's input is linear in, channel by channel, if there are any: attention's values, or the
  /// up projection of a gated or ReLU MLP. A transform of those can be undone in the writer.
  std::optional<OutputRange> linear_outputs = {};
  int64_t cached_values = 0;  ///< How many values it keeps of each token while the model generates,
  int64_t state_values = 0;   ///< and how many of each sequence, however long that is.
  /// The constants that read the branch's input as its readers do: routers and small gates, which stay float.
  std::vector<int64_t> float_readers = {};
  /// Up to how many tokens an attention mask can hide any of them from it. That is none for a recurrence.
  int64_t maskable_tokens = INT64_MAX;
  bool is_recurrent = false;  ///< It carries a state from each token to the next.
};

MixerTraits traits_of(const MixerSpec& mixer);

}  // namespace vqround
