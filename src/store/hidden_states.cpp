#include "store/hidden_states.h"

#include "base/interrupt.h"
#include "device/tf32.h"
#include "device/transfer.h"
#include "files/pages.h"

namespace vqround {
namespace {

std::vector<Tensor> followed(const HiddenBatch& batch) {
  std::vector<Tensor> states = {batch.exact, batch.rounded};
  std::erase_if(states, [](const Tensor& stream) { return !stream.defined(); });
  return states;
}

void release(const HiddenBatch& batch) {
  for (const Tensor& stream : followed(batch)) release_pages(stream.const_data_ptr());
}

HiddenBatch uploaded(const HiddenBatch& batch, Device device) {
  return {upload(batch.exact, device), upload(batch.rounded, device)};
}

}  // namespace

HiddenStates::HiddenStates(const Decoder& model, const TokenBatch& windows, Follow follow, SpillAllocator allocator,
                           ProcessGroup processes, const Decoder* rounded)
    : processes_(std::move(processes)), allocator_(std::move(allocator)) {
  if (windows.size() == 0) return;
  const NoGradients no_gradients;
  const int64_t length = windows.length();
  windows_ = windows.size();
  batch_size_ = batch_windows(*model.config, length);
  window_shape_ = {follow == Follow::both ? 2 : 1, length, model.config->state_width};
  pass_ = model.pass(0, length, processes_.device());
  const int64_t owned = ceil_div(windows_ - processes_.rank(), processes_.size());
  for (int64_t batch = 0; batch * batch_size_ < owned; ++batch) {
    check_interrupt();
    const auto embedded = [&](const Decoder& by) {
      return allocator_.hold(by.embed(windows.select(windows_of(batch)), pass_));
    };
    batches_.push_back({follow != Follow::rounded ? embedded(model) : Tensor(),
                        follow != Follow::exact ? embedded(rounded != nullptr ? *rounded : model) : Tensor()});
    release_pages();
  }
}

void HiddenStates::update(const std::function<void(int64_t, HiddenBatch&)>& visit) {
  const Tf32Products on_tensor_cores;
  const auto fetch = [&](int64_t index) { return uploaded(batches_[index], processes_.device()); };
  // A spilled batch is stored one turn late, so that a GPU has the next one to work on meanwhile.
  std::vector<std::function<void()>> storing;
  const auto finish_storing = [&] {
    for (const auto& finish : std::exchange(storing, {})) finish();
  };
  for_each_fetched(std::ssize(batches_), processes_.device(), fetch, [&](int64_t index, const HiddenBatch& before) {
    check_interrupt();
    HiddenBatch batch = before;
    visit(index, batch);
    finish_storing();
    for (const auto stream : {&HiddenBatch::exact, &HiddenBatch::rounded}) {
      if (!(batch.*stream).is_same(before.*stream))
        storing.push_back(start_copy(batches_[index].*stream, batch.*stream));
    }
    storing.emplace_back([this, index] { release(batches_[index]); });
    if (processes_.device().is_cpu()) finish_storing();
  });
  finish_storing();
}

Tensor HiddenStates::windows_of(int64_t batch) const {
  const int64_t first = batch * batch_size_ * processes_.size() + processes_.rank();
  return at::arange(first, std::min(first + batch_size_ * processes_.size(), windows_), processes_.size(), at::kLong);
}

HiddenBatch HiddenStates::place_of(int64_t index) const {
  const int64_t turn = index / processes_.size();
  const HiddenBatch& batch = batches_.at(turn / batch_size_);
  const auto row = [&](const Tensor& stream) {
    return stream.defined() ? stream.narrow(0, turn % batch_size_, 1) : stream;
  };
  return {row(batch.exact), row(batch.rounded)};
}

HiddenBatch HiddenStates::window(int64_t index) const { return uploaded(place_of(index), processes_.device()); }

void HiddenStates::advance(Tensor HiddenBatch::* stream, const Block& block) {
  if (batches_.empty() || !(batches_[0].*stream).defined()) return;
  const NoGradients no_gradients;
  const Block near = block.to(processes_.device());
  update([&](int64_t, HiddenBatch& batch) { batch.*stream = near.forward(batch.*stream, pass_); });
}

void HiddenStates::save(const StageCache& cache, const std::string& name, std::vector<int64_t> shape,
                        const std::function<Tensor(const HiddenBatch&)>& make) const {
  const NoGradients no_gradients;
  const auto gather = [&](int64_t index) {
    Tensor made;
    if (processes_.owns(index)) {
      made = make(place_of(index)).clone();
      release(place_of(index));
    }
    return processes_.share(made, processes_.owner(index));
  };
  // The main process gathers as it writes, and the others keep step with it here.
  for (int64_t index = 0; !processes_.is_main() && index < windows_; ++index) gather(index);
  shape.insert(shape.begin(), windows_);
  cache.save(name, {{name, {at::kFloat, shape, windows_, gather}}});
}

Tensor HiddenStates::read_window(int64_t index) const {
  Tensor values = at::empty(window_shape_);
  for (int64_t i = 0; const Tensor& place : followed(place_of(index))) values.narrow(0, i++, 1).copy_(place);
  release(place_of(index));
  return values;
}

void HiddenStates::write_window(int64_t index, const Tensor& values) {
  for (int64_t i = 0; const Tensor& place : followed(place_of(index))) place.copy_(values[i++]);
  release(place_of(index));
}

}  // namespace vqround
