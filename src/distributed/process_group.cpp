#include "distributed/process_group.h"

#include "base/errors.h"
#include "distributed/backends.h"

namespace vqround {

ProcessGroup::ProcessGroup(Device device, const Launch& launch)
    : device_(device), rank_(launch.rank), size_(launch.size) {
  if (size_ > 1) backends_ = std::make_shared<Backends>(launch, device);
}

void ProcessGroup::sum(const std::vector<Tensor>& tensors) const {
  if (!backends_) return;
  // Small tensors travel together, because each message costs a round trip.
  constexpr int64_t bucket_values = 1 << 23;
  for (auto next = tensors.begin(); next != tensors.end();) {
    std::vector<Tensor> bucket = {next->view(-1)};
    std::vector<int64_t> sizes = {next->numel()};
    for (int64_t held = next++->numel(); next != tensors.end() && (held += next->numel()) <= bucket_values; ++next) {
      bucket.push_back(next->view(-1));
      sizes.push_back(next->numel());
    }
    const Tensor all = bucket.size() == 1 ? bucket[0] : at::cat(bucket);
    backends_->sum(all);
    if (bucket.size() == 1) continue;
    const std::vector<Tensor> sums = all.split_with_sizes(sizes);
    for (size_t i = 0; i < bucket.size(); ++i) bucket[i].copy_(sums[i]);
  }
}

void ProcessGroup::broadcast(const Tensor& tensor, int from) const {
  if (backends_ && tensor.numel() > 0) backends_->broadcast(tensor, from);
}

Tensor ProcessGroup::share(const Tensor& tensor, int from) const {
  if (!backends_) return tensor.cpu();
  constexpr int64_t most_dimensions = 4;
  const Tensor header = at::zeros({2 + most_dimensions}, at::kLong);
  int64_t* fields = header.data_ptr<int64_t>();
  if (rank_ == from) {
    TORCH_CHECK(tensor.dim() <= most_dimensions);
    fields[0] = static_cast<int64_t>(tensor.scalar_type());
    fields[1] = tensor.dim();
    std::ranges::copy(tensor.sizes(), fields + 2);
  }
  broadcast(header, from);
  Tensor shared = rank_ == from ? tensor.cpu().contiguous()
                                : at::empty(at::IntArrayRef(fields + 2, fields[1]), static_cast<ScalarType>(fields[0]));
  broadcast(shared, from);
  return shared;
}

bool ProcessGroup::any(bool flag) const {
  if (!backends_) return flag;
  const Tensor votes = at::zeros({1}).fill_(flag ? 1 : 0);
  backends_->sum(votes);
  return votes.item<float>() > 0;
}

std::vector<std::string> ProcessGroup::exchange(const std::string& text) const {
  const Tensor own = at::empty({std::ssize(text)}, at::kByte);
  std::ranges::copy(text, own.data_ptr<uint8_t>());
  std::vector<std::string> texts;
  for (int rank = 0; rank < size_; ++rank) {
    const Tensor bytes = share(own, rank);
    texts.emplace_back(bytes.const_data_ptr<uint8_t>(), bytes.const_data_ptr<uint8_t>() + bytes.numel());
  }
  return texts;
}

void ProcessGroup::all_or_none(const std::function<void()>& work) const {
  std::string complaint;
  try {
    work();
  } catch (const InputError& error) {
    complaint = error.what();
  }
  const std::vector<std::string> complaints = exchange(complaint);
  for (int rank = 0; rank < size_; ++rank) {
    if (complaints[rank].empty()) continue;
    shutdown();
    refuse("{}{}", rank == 0 ? "" : strfmt("rank {}: ", rank), complaints[rank]);
  }
}

void ProcessGroup::shutdown() const {
  if (backends_) backends_->stop_watching();
  any(false);
}

}  // namespace vqround
