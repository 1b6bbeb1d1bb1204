#include "mix/llama_cpp_rules.h"

#include "model/spec/layout.h"

// These are llama.cpp's rules. Its exceptions for single models, and for those with eight experts, only make their
// files larger.

namespace vqround {
namespace {

using enum GridType;

/// Where a matrix lies, as far as the rules ask. For values, only the blocks that have them count.
struct Place {
  int64_t block = 0;
  int64_t blocks = 0;
  int64_t heads_for_each_value = 1;
  bool has_experts = false;
  int64_t earlier_downs = 0;  ///< A block with a shared expert has two tensors of down matrices.

  bool is_in_first(int64_t parts) const { return block < blocks / parts; }
  /// The first and the last eighth of the blocks, and every third between them.
  bool is_favoured() const { return is_in_first(8) || block >= 7 * blocks / 8 || (block - blocks / 8) % 3 == 2; }
};

GridType value_type(const NamedMix& mix, const Place& place) {
  if (mix.base == q2_k && place.heads_for_each_value >= 4) return q4_k;
  if (mix.name == "Q2_K") return q3_k;
  if (mix.name == "Q3_K_M") return place.block < 2 ? q5_k : q4_k;
  if (mix.name == "Q3_K_L" || (mix.name == "Q4_K_S" && place.block < 4)) return q5_k;
  return mix.name.ends_with("_M") && place.is_favoured() ? q6_k : mix.base;
}

GridType attention_output_type(const NamedMix& mix) {
  if (mix.name == "Q2_K") return q3_k;
  if (mix.name == "Q3_K_M") return q4_k;
  return mix.name == "Q3_K_L" ? q5_k : mix.base;
}

GridType down_type(const NamedMix& mix, const Place& place) {
  if (mix.name == "Q2_K") return q3_k;
  if (mix.name == "Q2_K_S" && place.is_in_first(8)) return q4_k;
  if (mix.name == "Q3_K_M") return place.is_in_first(16) ? q5_k : q4_k;
  if (mix.name == "Q3_K_L" || (mix.name == "Q4_K_S" && place.is_in_first(8))) return q5_k;
  return mix.name.ends_with("_M") && place.is_favoured() ? q6_k : mix.base;
}

bool holds_down(const std::string& gguf_name) { return gguf_name.find(".ffn_down") != std::string::npos; }

bool holds_values(const std::string& gguf_name) {
  return gguf_name.ends_with(".attn_v") || gguf_name.ends_with(".attn_qkv");
}

/// For IQ1_S to IQ2_M.
GridType lowest_mix_type(const NamedMix& mix, const std::string& gguf_name, const Place& place) {
  const GridType better = mix.name == "IQ2_S" || mix.name == "IQ2_M" ? iq3_s : q2_k;
  if (holds_values(gguf_name)) return place.heads_for_each_value >= 4 || place.has_experts ? q4_k : better;
  if (holds_down(gguf_name) && place.earlier_downs < place.blocks / 8) return better;
  if (!gguf_name.ends_with(".attn_output")) return mix.base;
  return mix.name.starts_with("IQ1") ? iq2_xxs : better == iq3_s ? iq3_s : mix.base;
}

GridType iq_mix_type(const NamedMix& mix, const std::string& gguf_name, const Place& place) {
  if (traits_of(mix.base).width() < 3) return lowest_mix_type(mix, gguf_name, place);
  const bool is_xxs = mix.name == "IQ3_XXS", is_xs = mix.name == "IQ3_XS", is_m = mix.name == "IQ3_M";
  if (holds_values(gguf_name) && (is_m || place.heads_for_each_value >= 4))
    return traits_of(mix.base).is_lattice() ? q4_k : q5_k;
  if (gguf_name.ends_with(".attn_q") || gguf_name.ends_with(".attn_k"))
    return is_xxs ? iq2_s : is_xs ? iq3_xxs : mix.base;
  if (gguf_name.ends_with(".attn_output")) return is_xxs ? iq3_s : is_m ? q4_k : mix.base;
  if (holds_down(gguf_name)) return is_m && place.is_in_first(8) ? q4_k : mix.base;
  const bool is_in_middle = !place.is_in_first(8) && place.block < 7 * place.blocks / 8;
  return is_xs && is_in_middle && gguf_name.find(".ffn_") != std::string::npos ? iq3_xxs : mix.base;
}

bool is_below_iq3_s(const NamedMix& mix) { return traits_of(mix.base).is_lattice() && mix.base != iq3_s; }

GridType head_type(const NamedMix& mix, int64_t inputs) {
  return is_below_iq3_s(mix) && inputs % traits_of(q5_k).block_size == 0 ? q5_k : q6_k;
}

GridType embedding_type(const NamedMix& mix) {
  if (!is_below_iq3_s(mix)) return mix.base;
  return mix.name == "IQ2_S" || mix.name == "IQ2_M" || mix.name == "IQ3_XXS" ? iq3_s : q2_k;
}

GridType matrix_type(const NamedMix& mix, const std::string& gguf_name, const Place& place) {
  if (mix.is_iq()) return iq_mix_type(mix, gguf_name, place);
  if (holds_values(gguf_name)) return value_type(mix, place);
  if (gguf_name.ends_with(".attn_output")) return attention_output_type(mix);
  return holds_down(gguf_name) ? down_type(mix, place) : mix.base;
}

int64_t heads_for_each_value(const ModelConfig& config) {
  for (const BlockSpec& block : config.blocks) {
    if (const auto* attention = std::get_if<AttentionSpec>(&block.branches.front().mixer))
      return attention->heads / attention->kv_heads;
    if (const auto* attention = block.find<LatentAttentionSpec>()) return attention->heads;
  }
  return 1;
}

uint64_t bytes_on(GridType wanted, int64_t outputs, int64_t inputs) {
  return matrix_bytes(type_for_row(wanted, inputs), outputs, inputs);
}

/// The type that llama.cpp wants for each matrix and each of all_embeddings().
std::map<MatrixId, GridType> types_by_rules(const ModelConfig& config, const NamedMix& mix) {
  std::map<int64_t, int64_t> value_ranks;
  std::map<std::string, int64_t> down_ranks;
  for (const MatrixSpec& matrix : all_matrices(config)) {
    if (holds_values(matrix.gguf.name)) value_ranks.emplace(matrix.id.block, std::ssize(value_ranks));
    if (holds_down(matrix.gguf.name)) down_ranks.emplace(matrix.gguf.name, std::ssize(down_ranks));
  }
  const GridType head = head_type(mix, config.head.inputs);
  std::map<MatrixId, GridType> types = {{embedding_id, config.tied ? head : embedding_type(mix)},
                                        {head_id, head},
                                        {per_layer_embedding_id, embedding_type(mix)}};
  const Place of_model = {0, config.block_count(), heads_for_each_value(config), has_experts(config)};
  for (const MatrixSpec& matrix : all_matrices(config)) {
    Place place = of_model;
    place.block = matrix.id.block;
    if (holds_down(matrix.gguf.name)) place.earlier_downs = down_ranks.at(matrix.gguf.name);
    if (holds_values(matrix.gguf.name)) {
      place.block = value_ranks.at(matrix.id.block);
      place.blocks = std::ssize(value_ranks);
    }
    types[matrix.id] = matrix_type(mix, matrix.gguf.name, place);
  }
  return types;
}

}  // namespace

GridType least_type(const NamedMix& mix) { return matrix_type(mix, ".attn_q", {}); }

std::vector<TensorSpec> quantized_gates(const ModelConfig& config) {
  std::vector<TensorSpec> gates;
  for (const BlockSpec& block : config.blocks) {
    for (const BranchSpec& branch : block.branches) {
      if (const auto* net = std::get_if<DeltaNetSpec>(&branch.mixer))
        gates.insert(gates.end(), {block.constants[net->strength].tensor, block.constants[net->step].tensor});
    }
    for (const ConstantSpec& constant : block.constants) {
      if (constant.tensor.gguf.takes_8_bits) gates.push_back(constant.tensor);
    }
  }
  return gates;
}

Cost cost_by_rules(const ModelConfig& config, const std::optional<NamedMix>& mix) {
  const NamedMix usual = *std::ranges::find(named_mixes, "Q4_K_M", &NamedMix::name);
  return [types = types_by_rules(config, mix.value_or(usual))](const MatrixSpec& matrix, const GridOptions& own) {
    const auto bits_of = [](const GridTraits& traits) { return 8.0 * traits.block_bytes / traits.block_size; };
    const double bits = own.traits().is_configurable() ? own.bits : bits_of(own.traits());
    // Each bit halves the errors.
    return matrix.weights() * std::pow(4, bits_of(traits_of(type_for_row(types.at(matrix.id), matrix.inputs))) - bits);
  };
}

uint64_t named_mix_bytes(const ModelConfig& config, const NamedMix& mix) {
  const std::map<MatrixId, GridType> types = types_by_rules(config, mix);
  uint64_t bytes = 0;
  for (const std::vector<MatrixSpec>& some : {all_matrices(config), all_embeddings(config)}) {
    for (const MatrixSpec& matrix : some) bytes += bytes_on(types.at(matrix.id), matrix.outputs, matrix.inputs);
  }
  for (const TensorSpec& gate : quantized_gates(config)) bytes += bytes_on(mix.base, gate.shape[0], gate.shape[1]);
  return bytes;
}

}  // namespace vqround
