#include "model/load/decoding.h"

#include <ATen/ops/tensor.h>

#include <numeric>

#include "base/interrupt.h"
#include "device/transfer.h"
#include "files/pages.h"
#include "model/load/tensors.h"

namespace vqround {
namespace {

/// What each byte of codes stands for: one FP8 number, or two FP4 numbers, of which the low bits hold the first.
/// An entry has the bits of their floats, so that one lookup gives both.
const Tensor& byte_values(bool is_fp4) {
  static const Tensor of_fp8 = at::arange(256, at::kByte).view(at::kFloat8_e4m3fn).to(at::kFloat);
  static const Tensor of_fp4 = [] {
    const Tensor positive = at::tensor({0.0F, 0.5F, 1.0F, 1.5F, 2.0F, 3.0F, 4.0F, 6.0F});
    const Tensor levels = at::cat({positive, -positive});
    return at::stack({levels.repeat({16}), levels.repeat_interleave(16)}, 1).view(at::kLong).flatten();
  }();
  return is_fp4 ? of_fp4 : of_fp8;
}

class EncodedLinear final : public Linear {
 public:
  /// The codes of one matrix, and the scales of all rows of the stored matrix that it lies in.
  struct Parts {
    Tensor codes, scales, values;
    int64_t first_row = 0, row_step = 1, block_rows = 1, block_columns = 1;
    ScalarType type = at::kFloat;
  };

  EncodedLinear(Parts parts, int64_t inputs) : Linear(parts.codes.size(0), inputs), parts_(std::move(parts)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    return decoded(parts_.codes.narrow(0, first, count),
                   at::arange(first, first + count, parts_.codes.options().dtype(at::kLong)))
        .to(type);
  }
  Tensor lookup(const Tensor& ids) const override {
    return decoded(parts_.codes.index_select(0, ids.flatten()), ids.flatten()).to(at::kFloat).unflatten(0, ids.sizes());
  }
  std::shared_ptr<const Linear> to(Device device) const override {
    Parts moved = parts_;
    for (Tensor* part : {&moved.codes, &moved.scales, &moved.values}) *part = upload(*part, device);
    return std::make_shared<EncodedLinear>(std::move(moved), inputs());
  }

 private:
  Tensor decoded(const Tensor& codes, const Tensor& rows) const {
    const Tensor stored =
        parts_.scales.index_select(0, (rows * parts_.row_step + parts_.first_row).div(parts_.block_rows, "floor"));
    // A byte is an exponent with fp32's bias.
    const Tensor scales = stored.is_floating_point() ? stored.to(at::kFloat) : (stored.to(at::kFloat) - 127).exp2();
    const Tensor values =
        parts_.values.index_select(0, codes.to(at::kInt).flatten()).view(at::kFloat).view({-1, inputs()});
    // The last block of a row may be shorter than the others.
    const int64_t whole = inputs() / parts_.block_columns, end = whole * parts_.block_columns;
    if (whole > 0) values.narrow(1, 0, end).unflatten(1, {whole, -1}).mul_(scales.narrow(1, 0, whole).unsqueeze(2));
    if (end < inputs()) values.slice(1, end).mul_(scales.slice(1, whole));
    return values.to(parts_.type);
  }

  Parts parts_;
};

/// Several matrices with the same columns, one below the other.
class JoinedLinear final : public Linear {
 public:
  using Parts = std::vector<std::shared_ptr<const Linear>>;

  explicit JoinedLinear(Parts parts)
      : Linear(
            std::transform_reduce(parts.begin(), parts.end(), int64_t{0}, std::plus(), std::mem_fn(&Linear::outputs)),
            parts.front()->inputs()),
        parts_(std::move(parts)) {}

  Tensor rows(int64_t first, int64_t count, ScalarType type) const override {
    std::vector<Tensor> found;
    for (int64_t start = 0; const auto& part : parts_) {
      const int64_t begin = std::max(first, start), end = std::min(first + count, start + part->outputs());
      if (begin < end) found.push_back(part->rows(begin - start, end - begin, type));
      start += part->outputs();
    }
    return found.size() > 1 ? at::cat(found) : found.front();
  }
  Tensor lookup(const Tensor& ids) const override {
    const Tensor flat = ids.flatten(), found = flat.new_empty({flat.size(0), inputs()}, at::kFloat);
    for (int64_t start = 0; const auto& part : parts_) {
      const Tensor places = ((flat >= start) & (flat < start + part->outputs())).nonzero().squeeze(1);
      if (places.numel() > 0) found.index_copy_(0, places, part->lookup(flat.index_select(0, places) - start));
      start += part->outputs();
    }
    return found.unflatten(0, ids.sizes());
  }
  std::shared_ptr<const Linear> to(Device device) const override {
    Parts moved = parts_;
    for (auto& part : moved) part = part->to(device);
    return std::make_shared<JoinedLinear>(std::move(moved));
  }

 private:
  Parts parts_;
};

std::shared_ptr<const Linear> encoded_linear(const StoredTensor& stored, int64_t entry) {
  const Encoding& encoding = *stored.encoding;
  const Tensor codes = as_tensor(encoding.codes).view(at::kByte)[entry];
  const int64_t rows = stored.shape.end()[-2];
  return std::make_shared<EncodedLinear>(
      EncodedLinear::Parts{codes.slice(0, encoding.first_row, {}, encoding.row_step).narrow(0, 0, rows),
                           as_tensor(encoding.scales)[entry], byte_values(encoding.is_mxfp4()), encoding.first_row,
                           encoding.row_step, encoding.block_rows, encoding.block_columns, scalar_type(stored.type)},
      stored.shape.back());
}

}  // namespace

std::shared_ptr<const Linear> stored_linear(const StoredTensor& stored) {
  if (stored.is_plain()) return float_linear(as_tensor(stored).flatten(0, -2));
  if (stored.encoding && stored.shape.size() == 2) return encoded_linear(stored, stored.encoding->entry);
  JoinedLinear::Parts parts;
  for (const StoredTensor& shard : stored.shards) parts.push_back(stored_linear(shard));
  for (int64_t entry = 0; stored.encoding && entry < stored.shape[0]; ++entry)
    parts.push_back(encoded_linear(stored, entry));
  return std::make_shared<JoinedLinear>(std::move(parts));
}

void visit_rows(const Linear& linear, ScalarType type, const std::function<void(const Tensor&)>& visit) {
  const int64_t step = ceil_div(int64_t{1} << 20, linear.inputs());
  for (int64_t first = 0; first < linear.outputs(); first += step) {
    check_interrupt();
    visit(linear.rows(first, std::min(step, linear.outputs() - first), type).contiguous());
    release_pages();
  }
}

}  // namespace vqround
