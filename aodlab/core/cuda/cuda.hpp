// Launches the CUDA kernel through the driver API: one upload, one launch and one wait for each batch.
#pragma once

#include <algorithm>
#include <cstring>
#include <functional>

#include "../loop/synthesiser.hpp"
#include "../platform.hpp"
#include "launch.hpp"

namespace aod {

class CudaSynthesiser final : public Synthesiser {
public:
    // The kernel belongs to the context that is current on this thread. With `direct`, blocks are GPU memory.
    CudaSynthesiser(uintptr_t synthesise, int block_samples, bool direct)
        : synthesise_(synthesise), block_samples_(block_samples), direct_(direct) {
        get_context_(&context_);
        if (!context_) throw std::runtime_error("no CUDA context is current");
        create_stream_(&stream_, non_blocking);
        held_.undo.push_back([this] { destroy_stream_.function(stream_); });
        staging_ = static_cast<char*>(host_memory(upload_bytes));
        levels_ =
            static_cast<TileLevels*>(host_memory(sizeof(TileLevels) * (block_samples / gpu_tile + max_spans + 1)));
        map_(&device_levels_, levels_, 0u);
        upload_ = device_memory(upload_bytes);
        cells_ = device_memory(2 * sizeof(Cell) * max_cells);
        if (!direct) block_ = device_memory(2 * sizeof(int16_t) * block_samples);
    }

    ~CudaSynthesiser() override { set_context_.function(context_); }

    // Pins the card's ring, so that the GPU copies into it without a detour.
    void pin(uintptr_t ring, size_t bytes) {
        register_(reinterpret_cast<void*>(ring), bytes, 0u);
        held_.undo.push_back([this, ring] { unregister_.function(reinterpret_cast<void*>(ring)); });
    }

    void attach() override { set_context_(context_); }

    SampleStats render(const Batch& batch, int16_t* block) override {
        const Span& last = batch.spans[batch.count - 1];
        const int begin = batch.spans[0].first;
        const int end = last.first + last.count;
        if (end > block_samples_) throw std::runtime_error("a block is longer than the GPU's buffer");
        if (batch.model && batch.model->id != model_id_) upload_model(*batch.model);
        const size_t table_bytes = sizeof(double) * batch.used;
        std::memcpy(staging_, batch.arena, table_bytes);
        auto* spans = reinterpret_cast<GpuPiece*>(staging_ + table_bytes);
        int tiles = 0;
        for (int p = 0; p < batch.count; p++) {
            spans[p] = {batch.spans[p], tiles};
            tiles += (batch.spans[p].count + gpu_tile - 1) / gpu_tile;
        }
        to_device_(upload_, staging_, table_bytes + sizeof(GpuPiece) * batch.count, stream_);

        const Address out = direct_ ? reinterpret_cast<Address>(block) : block_;
        const auto* cells = reinterpret_cast<const Cell*>(cells_);
        Launch launch{reinterpret_cast<const GpuPiece*>(upload_ + table_bytes),
                      reinterpret_cast<const double*>(upload_),
                      {cells, cells + max_cells},
                      reinterpret_cast<short*>(out),
                      reinterpret_cast<TileLevels*>(device_levels_),
                      batch.model ? batch.model->constants : ModelConstants{},
                      batch.model ? float(batch.model->smooth_sweep) : 0.f,
                      batch.count,
                      batch.axes};
        void* arguments[] = {&launch};
        launch_(synthesise_, tiles, 1, 1, gpu_threads, 1, 1, 0, stream_, arguments, nullptr);
        const size_t sample_bytes = sizeof(int16_t) * batch.axes;
        if (!direct_)
            to_host_(block + begin * batch.axes, out + begin * sample_bytes, (end - begin) * sample_bytes, stream_);
        wait_(stream_);
        return gather_levels(batch);
    }

    bool blocks_on_host() const override { return !direct_; }

    void fetch(const int16_t* block, int values, int16_t* host) override {
        if (!direct_) return Synthesiser::fetch(block, values, host);
        to_host_(host, reinterpret_cast<Address>(block), sizeof(int16_t) * values, stream_);
        wait_(stream_);
    }

    void store(const int16_t* host, int values, int16_t* block) override {
        if (!direct_) return Synthesiser::store(host, values, block);
        to_device_(reinterpret_cast<Address>(block), host, sizeof(int16_t) * values, stream_);
        wait_(stream_);
    }

private:
    using Address = uintptr_t;
    static constexpr unsigned non_blocking = 1;  // a stream that does not wait for other work on the GPU
    static constexpr unsigned mapped = 2;        // host memory in the GPU's address space
    static constexpr size_t upload_bytes = sizeof(double) * Batch::arena_size + sizeof(GpuPiece) * max_spans;

    // A driver function that throws when it fails.
    template <class... Arguments>
    struct Call {
        const Library& driver;
        const char* name;
        int (*function)(Arguments...) = driver.find<int(Arguments...)>(name);

        void operator()(Arguments... arguments) const {
            const int status = function(arguments...);
            if (!status) return;
            const char* text = nullptr;
            driver.find<int(int, const char**)>("cuGetErrorString")(status, &text);
            throw std::runtime_error(std::string("the GPU failed in ") + name + ": " + (text ? text : "unknown error"));
        }
    };

    const Library driver_{cuda_driver};
    const Call<void**> get_context_{driver_, "cuCtxGetCurrent"};
    const Call<void*> set_context_{driver_, "cuCtxSetCurrent"};
    const Call<void*> wait_{driver_, "cuStreamSynchronize"};
    const Call<void*> destroy_stream_{driver_, "cuStreamDestroy_v2"};
    const Call<void*> free_host_{driver_, "cuMemFreeHost"};
    const Call<void*> unregister_{driver_, "cuMemHostUnregister"};
    const Call<void**, unsigned> create_stream_{driver_, "cuStreamCreate"};
    const Call<Address*, size_t> allocate_{driver_, "cuMemAlloc_v2"};
    const Call<Address> free_{driver_, "cuMemFree_v2"};
    const Call<void**, size_t, unsigned> allocate_host_{driver_, "cuMemHostAlloc"};
    const Call<Address*, void*, unsigned> map_{driver_, "cuMemHostGetDevicePointer_v2"};
    const Call<void*, size_t, unsigned> register_{driver_, "cuMemHostRegister_v2"};
    const Call<Address, const void*, size_t, void*> to_device_{driver_, "cuMemcpyHtoDAsync_v2"};
    const Call<void*, Address, size_t, void*> to_host_{driver_, "cuMemcpyDtoHAsync_v2"};
    const Call<uintptr_t, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, void*, void**, void**>
        launch_{driver_, "cuLaunchKernel"};

    const uintptr_t synthesise_;
    const int block_samples_;
    const bool direct_;
    void* context_ = nullptr;
    void* stream_ = nullptr;
    char* staging_ = nullptr;
    TileLevels* levels_ = nullptr;
    Address upload_ = 0;
    Address cells_ = 0;
    Address block_ = 0;
    Address device_levels_ = 0;
    uint64_t model_id_ = 0;

    // Gives back what was taken, even when the constructor fails half way.
    struct Held {
        std::vector<std::function<void()>> undo;
        ~Held() {
            std::for_each(undo.rbegin(), undo.rend(), [](auto& step) { step(); });
        }
    } held_;

    void* host_memory(size_t bytes) {
        void* memory = nullptr;
        allocate_host_(&memory, bytes, mapped);
        held_.undo.push_back([this, memory] { free_host_.function(memory); });
        return memory;
    }

    Address device_memory(size_t bytes) {
        Address memory = 0;
        allocate_(&memory, bytes);
        held_.undo.push_back([this, memory] { free_.function(memory); });
        return memory;
    }

    void upload_model(const Model& model) {
        for (int a = 0; a < model.constants.axes; a++) {
            to_device_(cells_ + a * sizeof(Cell) * max_cells, model.cells[a].data(),
                       sizeof(Cell) * model.cells[a].size(), stream_);
        }
        model_id_ = model.id;
    }

    // Tiles are gathered into longer stretches, over which fast beats average out.
    SampleStats gather_levels(const Batch& batch) const {
        constexpr int tiles_in_stretch = SampleStats::stretch / gpu_tile;
        SampleStats levels;
        const TileLevels* tile = levels_;
        for (int p = 0; p < batch.count; p++) {
            for (int left = batch.spans[p].count; left > 0; left -= SampleStats::stretch) {
                double energy[2] = {};
                for (int t = 0; t < tiles_in_stretch && t * gpu_tile < left; t++) {
                    energy[0] += tile->value[TileLevels::x_energy];
                    energy[1] += tile->value[TileLevels::y_energy];
                    levels.clipped += int64_t(tile->value[TileLevels::clipped]);
                    tile++;
                }
                const double allowed = batch.mean_square_limit * std::min(left, SampleStats::stretch);
                for (int a = 0; a < 2; a++) levels.add_stretch(a, energy[a], allowed);
            }
        }
        return levels;
    }
};

}  // namespace aod
