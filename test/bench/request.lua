-- Builds wrk's requests. The arguments are those of `wrk` in load.mjs.
local kind, count, from, headers
local bodies, writes, position, looked_up = {}, {}, 0, nil

local function name(index) return string.format("device-%07d", index) end
local function any() return from + math.random(count) - 1 end
local function get(path, header) return "GET " .. path .. " HTTP/1.1\r\nHost: bench\r\n" .. (header or "") .. "\r\n" end
local function post(path, header, body)
  return "POST " .. path .. " HTTP/1.1\r\nHost: bench\r\n" .. header .. "Content-Length: " .. #body .. "\r\n\r\n" .. body
end
local function upload(path, body) return post(path, "Content-Type: application/octet-stream\r\n", body) end
local function rpc(method, message) return post("/densys.v1." .. method, headers, message) end
-- In protobuf: a name as the first field, and a GetRequest for a key file.
local function named(index) return "\10\14" .. name(index) end
local function lookup() return named(any()) .. "\16\1" end

local kinds = {
  get = function() return get("/" .. name(any()) .. "/key") end,

  -- A stride that shares no factor with the count visits scattered names, and none twice.
  get_each_once = function()
    position = position + 1
    return get("/" .. name((from + position) * 618033 % count) .. "/key")
  end,

  get_forwarded = function()
    return get("/" .. name(any()) .. "/key", string.format("X-Forwarded-For: 10.0.%d.%d\r\n", math.random(64), math.random(250)))
  end,

  -- There are two bodies for each key. A name takes them in turn, so each write changes the file.
  post = function()
    local index = any()
    writes[index] = (writes[index] or 0) + 1
    return upload("/" .. name(index) .. "/gua", bodies[index * 2 % #bodies + writes[index] % 2 + 1])
  end,

  flood_gua = function() return upload("/" .. name(any()) .. "/gua", bodies[1]) end,
  flood_pki = function() return upload("/pgp/pki", bodies[1]) end,

  rpc_get = function() return rpc("PhonebookService/Get", lookup()) end,

  rpc_batch = function()
    local lookups = {}
    for i = 1, 100 do lookups[i] = "\10\18" .. lookup() end
    return rpc("PhonebookService/BatchGet", table.concat(lookups))
  end,

  -- A name's record, and then its proof. The bodies are BatchProve requests that lack the name.
  rpc_first_look = function()
    position = position + 1
    if position % 2 == 0 then return rpc("LogService/BatchProve", named(looked_up) .. bodies[math.random(#bodies)]) end
    looked_up = any()
    return rpc("PhonebookService/GetRecord", named(looked_up))
  end,

  rpc_put = function()
    position = position % #bodies + 1
    return rpc("PhonebookService/Put", bodies[position])
  end,

  -- The key's twelve characters and the value's sixteen are valid base64, which the gateway wants.
  etcd_put = function()
    local body = string.format('{"key":"dev%09d","value":"%016d"}', any(), math.random(1e9))
    return post("/v3/kv/put", "Content-Type: application/json\r\n", body)
  end,
}

function init(args)
  kind, count, from, headers = args[1], tonumber(args[3]), tonumber(args[4]), args[6]
  math.randomseed(tonumber(args[2]))
  -- Each body follows its length, in two bytes.
  local file = io.open(args[5], "rb")
  for length in file:lines(2) do bodies[#bodies + 1] = file:read(length:byte(1) * 256 + length:byte(2)) end
end

function request() return kinds[kind]() end

function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"seconds":%f,"p99Ms":%f,"errors":%d}', summary.requests,
    summary.duration / 1e6, latency:percentile(99) / 1000, e.connect + e.read + e.write + e.status + e.timeout))
end
