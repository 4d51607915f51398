-- Builds wrk's requests. Arguments: kind, number of names, seed, and one more that depends on the kind.
local kind, count, extra
local bodies, writes, position = {}, {}, 0
local RPC = "/densys.v1.PhonebookService/"

local function name(index) return string.format("device-%07d", index) end
local function any() return math.random(count) - 1 end
local function get(path, header) return "GET " .. path .. " HTTP/1.1\r\nHost: bench\r\n" .. (header or "") .. "\r\n" end
local function post(path, type, body)
  return "POST " .. path .. " HTTP/1.1\r\nHost: bench\r\nContent-Type: " .. type .. "\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body
end
-- A GetRequest for the key file, in protobuf.
local function lookup() return "\10\14" .. name(any()) .. "\16\1" end
-- These twelve characters are valid base64, which etcd's gateway wants.
local function etcd_key() return string.format('"key":"dev%09d"', any()) end

local kinds = {
  get = function() return get("/" .. name(any()) .. "/key") end,

  -- A stride that shares no factor with the count visits scattered names, and none twice.
  get_each_once = function()
    position = position + 1
    return get("/" .. name((tonumber(extra) + position) * 618033 % count) .. "/key")
  end,

  get_forwarded = function()
    return get("/" .. name(any()) .. "/key", string.format("X-Forwarded-For: 10.0.%d.%d\r\n", math.random(64), math.random(250)))
  end,

  -- A name's nth write takes the nth body signed by its key, so each changes the file.
  put = function()
    local index = any()
    writes[index] = (writes[index] or 0) + 1
    local signed = bodies[index % #bodies + 1]
    return post("/" .. name(index) .. "/gua", "application/octet-stream", signed[writes[index] % #signed + 1])
  end,

  flood_gua = function() return post("/" .. name(any()) .. "/gua", "application/octet-stream", bodies[1][1]) end,
  flood_pki = function() return post("/pgp/pki", "application/octet-stream", bodies[1][1]) end,

  rpc = function() return post(RPC .. "Get", "application/proto", lookup()) end,

  batch = function()
    local lookups = {}
    for i = 1, 100 do lookups[i] = "\10\18" .. lookup() end
    return post(RPC .. "BatchGet", "application/proto", table.concat(lookups))
  end,

  etcd_get = function() return post("/v3/kv/range", "application/json", "{" .. etcd_key() .. "}") end,
  etcd_put = function()
    return post("/v3/kv/put", "application/json", string.format('{%s,"value":"%016d"}', etcd_key(), math.random(1e9)))
  end,
}

function init(args)
  kind, count, extra = args[1], tonumber(args[2]), args[4]
  math.randomseed(tonumber(args[3]))
  -- A file of bodies has a line for each key, and its bodies in hex.
  if kind == "put" or kind:find("flood") then
    for line in io.lines(extra) do
      local row = {}
      for hex in line:gmatch("%x+") do
        row[#row + 1] = hex:gsub("..", function(pair) return string.char(tonumber(pair, 16)) end)
      end
      bodies[#bodies + 1] = row
    end
  end
end

function request() return kinds[kind]() end

function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"p99Ms":%f,"errors":%d}', summary.requests,
    summary.duration / 1e6, latency:percentile(99) / 1000, e.connect + e.read + e.write + e.status + e.timeout))
end
