#include "model/load/merging.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "device/transfer.h"
#include "model/load/adapter.h"
#include "model/load/adapter_layouts.h"
#include "model/load/decoding.h"
#include "model/load/mlx.h"
#include "model/load/tensors.h"
#include "model/load/views.h"
#include "model/spec/layout.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

/// See LowRankUpdate. Here `up` holds the scale too, and `magnitude` may be undefined.
class UpdatedLinear final : public Linear {
 public:
  UpdatedLinear(std::shared_ptr<const Linear> weight, Tensor down, Tensor up, Tensor magnitude)
      : Linear(weight->outputs(), weight->inputs()),
        weight_(std::move(weight)),
        down_(std::move(down)),
        up_(std::move(up)),
        magnitude_(std::move(magnitude)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    const auto some = [&](const Tensor& all) { return all.narrow(0, first, count).to(at::kFloat); };
    const Tensor merged = at::addmm(weight_->rows(first, count, at::kFloat), some(up_), down_.to(at::kFloat));
    if (magnitude_.defined()) merged.mul_((some(magnitude_) / merged.norm(2, 1).clamp_min(1e-30)).unsqueeze(1));
    return merged.to(type);
  }

  std::shared_ptr<const Linear> to(Device device) const override {
    return std::make_shared<UpdatedLinear>(weight_->to(device), upload(down_, device), upload(up_, device),
                                           upload(magnitude_, device));
  }

 private:
  std::shared_ptr<const Linear> weight_;
  Tensor down_, up_, magnitude_;
};

std::shared_ptr<const Linear> updated_linear(const std::shared_ptr<const Linear>& weight, const LowRankUpdate& update) {
  return std::make_shared<UpdatedLinear>(weight, as_tensor(update.down),
                                         as_tensor(update.up).to(at::kFloat) * update.scale,
                                         update.magnitude ? as_tensor(*update.magnitude) : Tensor());
}

/// All of the updated `weight`, in its own type and layout.
Tensor updated_tensor(const Tensor& weight, const LowRankUpdate& update) {
  const std::shared_ptr<const Linear> linear = updated_linear(float_linear(weight), update);
  Tensor merged = at::empty_like(weight);
  const int64_t step = ceil_div(int64_t{1} << 22, weight.size(1));
  for (int64_t first = 0; first < weight.size(0); first += step) {
    const int64_t count = std::min(step, weight.size(0) - first);
    merged.narrow(0, first, count).copy_(linear->rows(first, count, at::kFloat));
  }
  return merged;
}

/// One of the model's tensors, as an adapter would name it.
struct AdapterPlace {
  TensorSpec spec;
  Adapter::Spellings module;
  std::string part;
};

AdapterPlace place_of(const TensorSpec& spec, const Naming& naming) {
  const std::string& name = spec.storage.name.empty() ? spec.name : spec.storage.name;
  const size_t dot = name.rfind('.');
  AdapterPlace place = {spec, naming.spellings(name.substr(0, dot + 1)), name.substr(dot + 1)};
  for (std::string& spelling : place.module) {
    if (!spelling.empty()) spelling.pop_back();
  }
  return place;
}

/// transformers keeps a vision tower under other names than it saves it with.
AdapterPlace place_beside_decoder(const std::string& name, const StoredTensor& stored) {
  AdapterPlace place = place_of({name, stored.shape}, {});
  const std::string module = place.module.front(), shorter = replace_all(to_valid_utf8(module), ".vision_model.", ".");
  place.module = {module, "model." + module, shorter, "model." + shorter};
  return place;
}

/// The rows of a stored vector or matrix that are `spec`'s, where a checkpoint fuses several.
StoredTensor rows_of(const StoredTensor& stored, TensorSpec spec) {
  const int64_t rows = spec.shape[0];
  spec.storage.transposed = false;
  spec.shape = stored.shape;
  spec.shape[0] = rows;
  return view_in(stored, spec);
}

/// The update of a matrix that may be some rows of a stored one.
std::optional<LowRankUpdate> matrix_update(Adapter& adapter, const AdapterPlace& place) {
  const TensorSpec& spec = place.spec;
  if (place.part != "weight" || spec.shape.size() != 2) return {};
  std::optional<LowRankUpdate> update =
      adapter.update(place.module, spec.storage.rows > 0 ? spec.storage.rows : spec.shape[0], spec.shape[1]);
  if (!update) return {};
  const auto own = [&](const StoredTensor& all) { return rows_of(all, spec); };
  return LowRankUpdate{update->down, own(update->up),
                       update->magnitude ? std::optional(own(*update->magnitude)) : std::nullopt, update->scale};
}

/// The update of a routed expert's matrix in an adapter that has all of a block's experts in one tensor.
std::optional<LowRankUpdate> expert_update(Adapter& adapter, const TensorSpec& spec, const Naming& naming) {
  const Stack& stack = spec.storage.stack;
  if (stack.count == 0) return {};
  const std::string in_mlx = strfmt("{}.{}", replace_all(mlx_stack(spec).name, ".weight", ""), stack.index);
  if (auto update = adapter.update(naming.spellings(in_mlx), spec.shape[0], spec.shape[1])) return update;
  auto update = adapter.stacked_update(naming.spellings(stack.name), stack, spec.shape[1]);
  if (update)
    update->up =
        as_stored(as_tensor(update->up).slice(0, stack.first_row, {}, stack.row_step).slice(0, 0, spec.shape[0]));
  return update;
}

void replace_if_saved(StoredTensor& stored, Adapter& adapter, const AdapterPlace& place) {
  const std::optional<StoredTensor> saved = adapter.saved(place.module, place.part);
  if (!saved) return;
  check_shape(*saved, place.spec.name, stored_shape(place.spec));
  stored = view_in(*saved, place.spec);
}

void replace_token_rows(Tensor& table, Adapter& adapter, const AdapterPlace& place) {
  const auto changed = adapter.token_rows(place.module);
  if (!changed) return;
  const auto& [rows, tokens] = *changed;
  check_shape(rows, place.spec.name, {std::ssize(tokens), table.size(-1)});
  if (std::ranges::any_of(tokens, [&](int64_t token) { return token < 0 || token >= table.size(0); }))
    refuse("{} trains tokens that the base model lacks: give the base that the adapter was trained on",
           quote(rows.file));
  table = table.index_copy(0, at::tensor(tokens), as_tensor(rows).to(table.scalar_type()));
}

/// Merges all that the adapter does to a tensor that is no block's matrix. It keeps its type.
void merge_at_once(StoredTensor& stored, Adapter& adapter, const AdapterPlace& place) {
  const TensorSpec& spec = place.spec;
  const ScalarType type = scalar_type(stored.type);
  replace_if_saved(stored, adapter, place);
  check_shape(stored, spec.name, spec.shape);
  if (!stored.shards.empty() || (stored.encoding && !adapter.trains(place.module))) return;
  const Tensor before = as_tensor(stored);
  Tensor values = before;
  if (const auto update = matrix_update(adapter, place)) values = updated_tensor(values, *update);
  if (place.part == "weight" && values.dim() == 2) {
    replace_token_rows(values, adapter, place);
    // GPT-2's table of positions starts with rows that its checkpoints do not have.
    const int64_t added = std::max<int64_t>(-spec.storage.first_row, 0);
    if (const auto update = adapter.update(place.module, values.size(1), values.size(0) - added, true))
      values = at::cat({values.slice(0, 0, added), updated_tensor(values.slice(0, added).t(), *update).t()});
  }
  if (const auto update = place.part == "bias" ? adapter.bias_update(place.module) : std::nullopt) {
    check_shape(update->first, spec.name, stored_shape(spec));
    values = values.to(at::kFloat) + as_tensor(rows_of(update->first, spec)) * update->second;
  }
  if (values.is_same(before) && values.scalar_type() == type) return;
  stored = as_stored(values.to(type));
  stored.file = adapter.folder();
}

/// Follows an adapter whose saved embedding has another number of tokens than the base.
void resize_vocabulary(Checkpoint& checkpoint, Adapter& adapter) {
  ModelConfig& config = checkpoint.config;
  const auto table = adapter.saved(place_of(weight_tensor(config.embedding), config.naming).module, "weight");
  if (!table || table->shape.size() != 2 || table->shape[0] == config.vocabulary) return;
  Json json = *checkpoint.json;
  if (json.contains("text_config")) json["text_config"]["vocab_size"] = table->shape[0];
  if (!json.contains("text_config") || json.contains("vocab_size")) json["vocab_size"] = table->shape[0];
  ModelConfig resized = parse_config(json, quote(checkpoint.folder / "config.json"));
  resized.tied = config.tied;
  resized.has_other_modules = config.has_other_modules;
  config = std::move(resized);
  checkpoint.json = std::make_shared<const Json>(std::move(json));
}

/// The head of a tied model follows the embedding's size and its trained tokens, but not a module that replaces or
/// wraps the embedding, unless the adapter says so.
void merge_tied_head(Checkpoint& checkpoint, Adapter& adapter, StoredTensor head) {
  ModelConfig& config = checkpoint.config;
  const AdapterPlace place = place_of(weight_tensor(config.head), config.naming);
  const AdapterPlace of_embedding = place_of(weight_tensor(config.embedding), config.naming);
  const StoredTensor& embedding = checkpoint.tensors.at(of_embedding.spec.name);
  const bool trains_tokens = adapter.token_rows(of_embedding.module).has_value();
  if (trains_tokens && adapter.trains(place.module) && !adapter.keeps_tying()) {
    refuse(
        "the adapter {} trains both single tokens and the head that is tied to them: merge it with peft, and give the "
        "merged model",
        quote(adapter.folder()));
  }
  if (adapter.keeps_tying() || trains_tokens) return adapter.pass_over(place.module);
  if (head.shape != embedding.shape) head = adapter.saved(of_embedding.module, "weight").value();
  merge_at_once(head, adapter, place);
  config.tied = (head.is_plain() && head.bytes.data() == embedding.bytes.data()) ||
                as_tensor(head).to(scalar_type(embedding.type)).equal(as_tensor(embedding));
  if (!config.tied) checkpoint.tensors[place.spec.name] = head;
}

}  // namespace

Checkpoint with_adapter(Checkpoint checkpoint, const std::filesystem::path& folder) {
  if (checkpoint.is_quantized)
    refuse(
        "{} is quantized, so the adapter {} cannot be merged into it: give the float base as --model, and the adapter "
        "as --adapter",
        quote(checkpoint.folder), quote(folder));
  Adapter adapter(folder);
  checkpoint.adapter = folder;
  resize_vocabulary(checkpoint, adapter);
  if (checkpoint.tensors.empty()) return checkpoint;

  const ModelConfig& config = checkpoint.config;
  for (const MatrixSpec& matrix : all_matrices(config)) {
    const AdapterPlace place = place_of(weight_tensor(matrix), config.naming);
    replace_if_saved(checkpoint.tensors.at(place.spec.name), adapter, place);
    auto update = expert_update(adapter, place.spec, config.naming);
    // transformers has no module for a single expert, so a config that targets down_proj does not mean theirs.
    if (!update && (!matrix.expert() || adapter.trains(place.module))) update = matrix_update(adapter, place);
    if (update) checkpoint.updates.emplace(place.spec.name, *update);
    if (update || checkpoint.tensors.at(place.spec.name).is_plain())
      checkpoint.config.blocks[matrix.id.block].matrices[matrix.id.index].is_mxfp4 = false;
  }
  const StoredTensor base_embedding = checkpoint.tensors.at(weight_tensor(config.embedding).name);
  for (const TensorSpec& tensor : float_tensors(config))
    merge_at_once(checkpoint.tensors.at(tensor.name), adapter, place_of(tensor, config.naming));
  if (config.tied) merge_tied_head(checkpoint, adapter, base_embedding);
  for (auto& [name, stored] : checkpoint.passed_through)
    merge_at_once(stored, adapter, place_beside_decoder(name, stored));
  adapter.check_all_used();
  adapter.warn_of_mismatches();
  return checkpoint;
}

std::shared_ptr<const Linear> merged_linear(const Checkpoint& checkpoint, const std::string& name) {
  const std::shared_ptr<const Linear> weight = stored_linear(checkpoint.tensors.at(name));
  return checkpoint.updates.contains(name) ? updated_linear(weight, checkpoint.updates.at(name)) : weight;
}

Tensor merged_tensor(const Checkpoint& checkpoint, const std::string& name) {
  const Tensor stored = as_tensor(checkpoint.tensors.at(name));
  return checkpoint.updates.contains(name) ? updated_tensor(stored, checkpoint.updates.at(name)) : stored;
}

}  // namespace vqround
